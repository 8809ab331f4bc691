import io
import itertools
import json
import os
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chebylat as cl
from tests.support.cases import FAMILIES, VARIETY, assert_close, each, random_points, random_series

pytestmark = pytest.mark.quick

VERSION_1 = Path(__file__).parent / "fixtures/version-1.npz"


def assert_identical(found, expected):
    assert found.lattice == expected.lattice
    a, b = np.asarray(found.coefficients), np.asarray(expected.coefficients)
    assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


def rewritten(path, coefficients=None, **changes):
    with np.load(VERSION_1) as file:
        header = json.loads(file["header"].item()) | changes
        coefficients = file["coefficients"] if coefficients is None else coefficients
    header = {name: value for name, value in header.items() if value is not None}
    np.savez(path, header=json.dumps(header), coefficients=coefficients)
    return path


@each(VARIETY | {"huge scale": cl.Lattice((2, 2), [(0, 0)], scale=(2**70 + 1, 2**70))})
def test_files_are_bit_exact(lattice, tmp_path):
    path = tmp_path / "no suffix"
    for dtype, shape in [("f4", ()), ("f8", (2, 3)), ("c8", (0,)), ("c16", (2,))]:
        p = random_series(lattice, *shape, dtype=dtype)
        cl.save(path, p)
        assert_identical(cl.load(str(path)), p)
    assert os.listdir(tmp_path) == ["no suffix"]


def test_a_version_1_file_still_means_the_same_function():
    p = cl.load(VERSION_1)
    assert p.lattice.domain == ((0, 1.5), (-2, 1))
    x, y = random_points(p.lattice).T
    assert_close(p(np.stack([x, y], axis=1)).T, [x * y**2, 1j * x**3 - y])


def test_pickle_and_equinox_serialisation(tmp_path):
    p = random_series(FAMILIES["octagonal"], 2)
    assert_identical(pickle.loads(pickle.dumps(p)), p)
    assert b"chebylat._" not in pickle.dumps(p)
    eqx.tree_serialise_leaves(tmp_path / "p.eqx", p)
    assert_identical(eqx.tree_deserialise_leaves(tmp_path / "p.eqx", 0 * p), p)


@pytest.mark.filterwarnings("error")
def test_double_precision_with_x64_off(tmp_path):
    p = cl.load(VERSION_1)
    with jax.enable_x64(False):
        cl.save(tmp_path / "p.npz", p)
        with pytest.warns(UserWarning, match="x64"):
            assert cl.load(VERSION_1).coefficients.dtype == np.complex64
    assert_identical(cl.load(tmp_path / "p.npz"), p)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path, old = tmp_path / "p.npz", random_series(cl.padua(2))
    cl.save(path, old)

    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"No space left.*p\.npz"):
        cl.save(path, random_series(cl.padua(3)))
    assert_identical(cl.load(path), old)
    assert os.listdir(tmp_path) == ["p.npz"]


def test_saving_again_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "p.npz", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    cl.save(link, cl.load(VERSION_1))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_identical(cl.load(path), cl.load(VERSION_1))


@settings(max_examples=300)
@given(st.integers(0, VERSION_1.stat().st_size - 1), st.integers(0, 255))
def test_damage_is_reported_or_harmless(tmp_path_factory, place, change):
    data, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data[:place])
    with pytest.raises(ValueError, match="truncated"):
        cl.load(path)
    data[place] ^= change
    path.write_bytes(data)
    try:
        p = cl.load(path)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert_identical(p, cl.load(VERSION_1))


def test_every_flipped_bit_of_a_long_arrays_header_is_reported(tmp_path):
    # A short array is read whole, and so checked, before its header is parsed.
    path = tmp_path / "p.npz"
    cl.save(path, random_series(cl.cartesian(2000, 1)))
    data = path.read_bytes()
    start = data.rindex(b"\x93NUMPY")
    for place, bit in itertools.product(range(start, start + 80), range(8)):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            cl.load(path)


@pytest.mark.parametrize(
    "text", [b"{'shape': (3,", b"{'descr': '<,8', 'fortran_order': False, 'shape': ()}"]
)
def test_a_malformed_array_header_with_a_right_checksum_is_reported(text, tmp_path):
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive:
        archive.writestr("header.npy", b"\x93NUMPY\1\0" + len(text).to_bytes(2, "little") + text)
    with pytest.raises(ValueError, match="damaged"):
        cl.load(tmp_path / "p.npz")


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    for name, message in [("pipe", "regular file"), ("link", "regular file"), ("folder", "direct")]:
        with pytest.raises(OSError, match=message):
            cl.save(tmp_path / name, cl.load(VERSION_1))
    assert (tmp_path / "pipe").is_fifo()
    assert sorted(os.listdir(tmp_path)) == ["folder", "link", "pipe"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "version 3.*Upgrade"),
        ({"version": "1"}, "its version is '1'"),
        ({"format": "other"}, "another format"),
        ({"periods": [900, 900], "motif": cl.octagonal(1).motif}, "header gives 1419301 nodes"),
        ({"dtype": "float32"}, "coefficients are complex128"),
        ({"coefficients": np.zeros((3, 2), complex)}, r"complex128\[3, 2\]"),
        ({"coefficients": np.array([print], object)}, "does not hold the numbers"),
        ({"domain": [[1, 0], [0, 1]]}, "low < high"),
        ({"scale": None}, "lacks 'scale'"),
    ],
)
def test_a_wrong_header_is_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        cl.load(rewritten(tmp_path / "p.npz", **changes))


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    np.save(tmp_path / "array.npy", np.ones(3))
    announcement = io.BytesIO()
    huge = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(announcement, huge)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("header.npy", announcement.getvalue())
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a chebylat file"):
            cl.load(path)


def test_bad_arguments_are_refused(tmp_path):
    p = random_series(cl.padua(2))
    with pytest.raises(TypeError, match="path comes first"):
        cl.save(p, tmp_path / "p.npz")
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda p: cl.save(tmp_path / "p.npz", p))(p)
    with pytest.raises(FileNotFoundError, match=r"absent/p\.npz"):
        cl.save(tmp_path / "absent/p.npz", p)
    with pytest.raises(FileNotFoundError):
        cl.load(tmp_path / "p.npz")


@pytest.mark.parametrize(
    ("module", "name"),
    [("_adaptive.sampler", "NotFiniteError"), ("pde._solvers.failures", "SingularError")],
)
def test_an_error_that_a_release_pickled_opens(module, name):
    error = pickle.loads(f"cchebylat.{module}\n{name}\n(Vthe cause\ntR.".encode())
    assert isinstance(error, ValueError)
    assert str(error) == "the cause"


def test_a_write_protected_file_is_left_alone(tmp_path):
    path = tmp_path / "p.npz"
    path.write_bytes(b"results")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"write-protected.*p\.npz"):
        cl.save(path, cl.load(VERSION_1))
    assert path.read_bytes() == b"results" and os.listdir(tmp_path) == ["p.npz"]

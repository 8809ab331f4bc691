import errno
import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chebylat as cl
from chebylat._sampling import locking
from chebylat._sampling.checkpoint import Checkpoint
from tests.support.battery import Counted
from tests.support.cases import assert_close

pytestmark = pytest.mark.quick

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-1.samples"
BOX = [(0, 1), (-1, 2)]


def model(x):
    return np.stack([np.exp(x[:, 0]) * x[:, 1], 1j * x[:, 0] ** 2], axis=1)


def run(f, path, domain=BOX, **options):
    options = {"tol": 1e-4, "batch_size": 10} | options
    return cl.approximate(f, domain, batched=True, checkpoint=path, **options)


def records(path):
    """The file as its documentation describes it."""
    line, data = path.read_bytes().split(b"\n", 1)
    header = json.loads(line)
    value = np.dtype(header["dtype"]).newbyteorder("<"), tuple(header["shape"])
    layout = [("point", "<f8", (len(header["domain"]),)), ("value", *value), ("crc", "<u4")]
    table = np.frombuffer(data, layout)
    assert all(zlib.crc32(row.tobytes()[:-4]) == row["crc"] for row in table)
    return table


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "run.samples"
    return run(model, path), path


def test_a_rerun_asks_for_a_few_points_and_gives_the_same_series(whole):
    (p, path), f = whole, Counted(model)
    before = path.read_bytes()
    assert run(f, path) == p == run(model, None)
    assert f.calls == [8] and path.read_bytes() == before


@given(st.floats(0, 1))
def test_a_run_killed_at_any_byte_loses_only_the_record_in_hand(whole, share):
    (p, path), f = whole, Counted(model)
    data, cut = path.read_bytes(), path.with_name("cut.samples")
    kept = int(share**3 * len(data))
    cut.write_bytes(data[:kept])
    assert run(f, cut) == p
    assert cut.read_bytes() == data
    assert sum(f.calls) <= 9 + (len(data) - kept) / records(path).itemsize


def test_a_damaged_record_alone_is_asked_for_again(whole, tmp_path):
    (p, path), f = whole, Counted(model)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "damaged").write_bytes(data)
    assert run(f, tmp_path / "damaged") == p and f.calls == [8, 1]


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError, "NaN"])
def test_a_fault_loses_nothing_that_was_finite(whole, tmp_path, fault):
    def faulty(x):
        if len(first.calls) < 5:
            return model(x)
        if fault != "NaN":
            raise fault
        return np.where(np.arange(len(x))[:, None], model(x), np.nan)

    first, second, path = Counted(faulty), Counted(model), tmp_path / "run"
    with pytest.raises(ValueError if fault == "NaN" else fault):
        run(first, path)
    stored = len(records(path))
    assert stored == sum(first.calls) - (1 if fault == "NaN" else first.calls[-1])
    assert run(second, path) == whole[0]
    assert stored + sum(second.calls) == len(records(whole[1])) + 8


def test_the_first_format_still_opens(tmp_path):
    path, f = Path(shutil.copy(FIXTURE, tmp_path)), Counted(model)
    table = records(path)
    assert_close(table["value"], model(table["point"]))
    # Whatever else a release samples, the nodes of `start` are those of `best_lattice`.
    p = run(f, path, start=(6, 1))
    assert_close(p([0.5, 1.5]), model(np.array([[0.5, 1.5]]))[0], 1e-4)
    assert path.read_bytes().startswith(FIXTURE.read_bytes())
    again = (f.points[:, None] == table["point"]).all(axis=2).any(axis=1)
    assert again.sum() == 8


@pytest.mark.parametrize(
    ("f", "domain", "edit", "message"),
    [
        (model, [(0, 1), (-1, 3)], None, "another box"),
        (model, [(0, 1)], None, "another box"),
        (lambda x: model(x)[:, 0], BOX, None, r"shape \(2,\)"),
        (lambda x: model(x).real, BOX, None, "complex128"),
        (lambda x: 1.01 * model(x), BOX, None, "another function"),
        (lambda x: np.nan * model(x), BOX, None, "another function"),
        (model, BOX, (b'"version": 1', b'"version": 2'), "newer"),
        (model, BOX, (b"complex128", b"object"), "not a chebylat checkpoint"),
        (model, BOX, (b"{", b"notes"), "not a chebylat checkpoint"),
        (model, BOX, (b"[2]", b"[3]"), "no record matches"),
        (model, BOX, (b"[2]", b"[]"), "no record matches"),
        (model, BOX, (b"complex128", b"float64"), "no record matches"),
        (model, BOX, (b"[2]", b"[20000]"), r"shape \(20000,\)"),
        (model, BOX, (b"[2]", b"[1, 2]"), r"shape \(1, 2\)"),
        (model, BOX, (b"[2]", b"[-2]"), "first line is damaged"),
        (model, BOX, (b"}\n", b""), "first line is damaged"),
        (model, BOX, (b"}\n", b"}\n\n"), "no record matches"),
    ],
)
def test_a_foreign_file_is_refused_and_left_whole(tmp_path, f, domain, edit, message):
    data = FIXTURE.read_bytes().replace(*edit or (b"", b""), 1)[:-3]
    (tmp_path / "run").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        run(f, tmp_path / "run", domain)
    assert (tmp_path / "run").read_bytes() == data


def test_a_bad_path_costs_no_sample(tmp_path):
    f = Counted(model)
    with pytest.raises(FileNotFoundError):
        run(f, tmp_path / "missing" / "run")
    assert not f.calls


def test_doubles_survive_a_run_without_x64(whole, tmp_path):
    with jax.enable_x64(False):
        assert run(model, tmp_path / "run").coefficients.dtype == np.complex64
    table = records(tmp_path / "run")
    assert_close(table["value"], model(table["point"]))
    assert run(model, tmp_path / "run") == whole[0]


def test_a_traced_function_in_single_precision_resumes(tmp_path):
    with jax.enable_x64(False):
        p, q = (cl.approximate(jnp.sin, BOX, checkpoint=tmp_path / "run") for _ in range(2))
    table = records(tmp_path / "run")
    assert p == q and len(np.unique(table["point"], axis=0)) == len(table)


def test_a_record_without_the_newline_before_it_is_not_taken_for_a_header(tmp_path):
    line, data = FIXTURE.read_bytes().split(b"\n", 1)
    data = line + b" " + data[: records(FIXTURE).itemsize]
    assert b"\n" not in data
    (tmp_path / "run").write_bytes(data)
    with pytest.raises(ValueError, match="first line is damaged"):
        run(model, tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == data


@given(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3), st.integers(0, 60))
def test_no_damage_costs_a_whole_record(whole, share, removed, added, cut):
    p, path = whole
    data = path.read_bytes()
    place = int(share**2 * len(data))
    data = (data[:place] + added + data[place + removed :])[: len(data) - cut]
    damaged = path.with_name("edited.samples")
    damaged.write_bytes(data)
    try:
        assert run(model, damaged) == p
    except ValueError as error:
        assert "unchanged" in str(error) and damaged.read_bytes() == data
    after = damaged.read_bytes()
    assert all(row.tobytes() in after for row in records(path) if row.tobytes() in data)


def test_shifted_records_are_refused(whole, tmp_path):
    data = whole[1].read_bytes()
    (tmp_path / "run").write_bytes(data[:1000] + data[1001:])
    with pytest.raises(ValueError, match="added or removed"):
        run(model, tmp_path / "run")


def test_a_crash_that_leaves_zeros_is_resumed(whole, tmp_path):
    p, path = whole
    (tmp_path / "run").write_bytes(path.read_bytes()[:1000] + bytes(333))
    assert run(model, tmp_path / "run") == p
    f = Counted(model)
    assert run(f, tmp_path / "run") == p and f.calls == [8]


@pytest.mark.parametrize("turn", [1, 3])
def test_a_second_run_is_refused_while_the_first_goes_on(whole, tmp_path, turn):
    def meddling(x):
        if len(first.calls) == turn:
            with pytest.raises(ValueError, match="in use by another run"):
                run(second, tmp_path / "run")
        return model(x)

    first, second = Counted(meddling), Counted(model)
    assert run(first, tmp_path / "run") == whole[0] and not second.calls
    assert (tmp_path / "run").read_bytes() == whole[1].read_bytes()


HOLDER = """
import os, sys
from chebylat._sampling.checkpoint import Checkpoint
checkpoint = Checkpoint(sys.argv[1], ((0, 1), (-1, 2)))
# A forked worker, which outlives its parent until the pipe closes.
if not os.fork():
    print("locked", flush=True)
sys.stdin.read()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_killed_run_leaves_no_lock(whole, tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "run"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"locked\n"
        with pytest.raises(ValueError, match="in use by another run"):
            run(model, tmp_path / "run")
        holder.kill()
        holder.wait()
        assert run(model, tmp_path / "run") == whole[0]
    assert os.listdir(tmp_path) == ["run"]


def test_with_no_locks_it_warns_and_spares_the_records_of_another_run(whole, tmp_path, monkeypatch):
    def unsupported(file):
        raise OSError(errno.ENOLCK, "No locks available")

    def overtaken(x):
        run(model, tmp_path / "run")
        return model(x)

    monkeypatch.setattr(locking, "_lock", unsupported)
    with pytest.warns(match="cannot be locked"), pytest.raises(ValueError, match="in use"):
        run(overtaken, tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == whole[1].read_bytes()


def test_a_change_far_from_the_largest_sample_is_noticed(whole):
    def bumped(x):
        return model(x) + (x[:, 1:] < 0)

    with pytest.raises(ValueError, match="another function"):
        run(bumped, whole[1])


def test_a_copy_of_the_descriptor_does_not_keep_the_lock(tmp_path):
    checkpoint = Checkpoint(tmp_path / "run", ((0, 1), (-1, 2)))
    # What a subprocess holds between its fork and its exec.
    with os.fdopen(os.dup(checkpoint._file.fileno())):
        checkpoint.close()
        run(model, tmp_path / "run")
    assert len(records(tmp_path / "run"))


def test_a_full_disk_names_the_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left on device, in the checkpoint") as caught:
        run(model, tmp_path / "run")
    assert caught.value.filename == str(tmp_path / "run")

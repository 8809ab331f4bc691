"""Saving and loading functions, in files and exported programs. docs/files.md has the formats."""

import errno
import json
import math
import os
import secrets
import shutil
import stat
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._fit.regression import Regression
from ._jax.arrays import is_concrete
from ._kernels.inputs import as_inexact
from ._lattice.arguments import check_motif, check_periods
from ._lattice.families import cartesian
from ._lattice.lattice import Lattice, restored
from ._lattice.partition import Partition
from ._lattice.periods import count_nodes
from ._series.piecewise import Piecewise, parts_of
from ._series.series import Series, check_series
from ._warnings import AccuracyWarning

_SERIES = "chebylat.Series"
_PIECEWISE = "chebylat.Piecewise"
# The newest version of each format. A file gets the lowest one that holds its function.
_VERSIONS = {_SERIES: 2, _PIECEWISE: 2}
_SPARSE_ARRAYS = ("axes", "degrees")
_LATTICE_FIELDS = ("periods", "motif", "scale", "domain")
_DTYPES = ("float32", "float64", "complex64", "complex128")


def _check_path(given: Any) -> Path:
    if not isinstance(given, str | bytes | os.PathLike):
        raise TypeError(
            f"`path` must be a string or a Path; got {type(given).__name__}. The path comes first."
        )
    return Path(os.fsdecode(given))


def _described(lattice: Lattice) -> dict[str, Any]:
    fields = lattice.__getstate__()
    return fields | {name: fields[name].tolist() for name in _SPARSE_ARRAYS if name in fields}


def _arrays_of(p: Series | Piecewise) -> dict[str, Any]:
    """What the file of `p` holds."""
    if isinstance(p, Piecewise):
        partition, checked = parts_of(p)
        header = {"format": _PIECEWISE, "version": 1} | _described(partition.lattice)
        arrays = {"boxes": partition.boxes}
        if partition.measured is not None:
            header |= {"version": 2, "variation": partition.measured.variation}
            arrays |= {"errors": partition.measured.errors}
    else:
        checked = check_series(p).coefficients
        fields = p.lattice.__getstate__()
        arrays = {
            name: fields.pop(name).astype(np.int32) for name in _SPARSE_ARRAYS if name in fields
        }
        header = {"format": _SERIES, "version": 2 if arrays else 1} | fields
    if not is_concrete(p):
        raise TypeError(
            "`save` needs concrete coefficients. Call it outside `jit`, `vmap`, `grad`."
        )
    # The check rounds double precision if x64 has been switched off since `p` was made.
    coefficients = np.asarray(p.coefficients if p.coefficients.dtype.name in _DTYPES else checked)
    header |= {"dtype": coefficients.dtype.name, "shape": coefficients.shape}
    return {"header": json.dumps(header), "coefficients": coefficients} | arrays


def _check_writable(target: Path) -> None:
    """A rename needs only the folder's permission. The mode counts too: root opens any file."""
    if not target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        raise OSError(errno.EACCES, "The file is write-protected. Unprotect it, or save elsewhere")
    os.close(os.open(target, os.O_WRONLY))


def save(path: str | os.PathLike, p: Series | Piecewise) -> None:
    """Write a function, bit for bit, to one `.npz` file at exactly `path`.

    The file appears whole or not at all, so a failed save leaves an earlier one as it was.

    Raises:
        OSError: If `path` cannot be written, or holds a write-protected or no regular file.

    Examples:
        >>> cl.save("p.npz", cl.Series(cl.cartesian(1, 1), [1.0, 2.0]))
    """
    target = _check_path(path)
    if target.exists() and not (target.is_file() or target.is_dir()):
        problem = "A pipe, device or socket would be replaced. Save to a regular file instead"
        raise OSError(errno.EEXIST, problem, str(path))
    # Through a symbolic link, replace its target rather than the link.
    target = target.resolve()
    arrays = _arrays_of(p)
    draft = target.with_name(f".chebylat-{secrets.token_hex(8)}.tmp")
    try:
        if target.is_file():
            _check_writable(target)
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        # The draft's name would mean nothing to the caller.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array, allocated only once the archive proves to hold that many bytes."""
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"it has no array named '{name}'")
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        promised = member.tell() + math.prod(shape) * dtype.itemsize
        if dtype.hasobject or promised != archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"its array '{name}' does not hold the numbers that it announces")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = json.loads(_read_array(archive, "header").item())
    if not isinstance(header, dict) or header.get("format") not in (_SERIES, _PIECEWISE):
        raise ValueError("its header belongs to another format")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError(f"its version is {header['version']!r}")
    return header


def _read_parts(
    archive: zipfile.ZipFile, header: dict[str, Any]
) -> tuple[Lattice | Partition, np.ndarray]:
    coefficients = _read_array(archive, "coefficients")
    boxes = _read_array(archive, "boxes") if header["format"] == _PIECEWISE else None
    if boxes is None and header["version"] >= 2:
        description = {name: _read_array(archive, name) for name in _SPARSE_ARRAYS}
        description["domain"] = header["domain"]
        size = len(description["axes"])
    else:
        description = {name: header[name] for name in _LATTICE_FIELDS}
        periods = check_periods(header["periods"])
        size = count_nodes(periods, check_motif(header["motif"], len(periods)))
    leading = [size] if boxes is None else [len(boxes), size]
    found = coefficients.dtype.name, list(coefficients.shape)
    if found != (header["dtype"], header["shape"]) or found[1][: len(leading)] != leading:
        raise ValueError(
            f"its header gives {' × '.join(map(str, leading))} nodes and "
            f"{header['dtype']}{header['shape']}, but the coefficients are {found[0]}{found[1]}"
        )
    if found[0] not in _DTYPES:
        raise ValueError(f"its coefficients are {found[0]}")
    lattice = restored(description)
    measured = None
    if boxes is not None and header["version"] >= 2:
        measured = _read_array(archive, "errors"), header["variation"]
    layout = lattice if boxes is None else Partition(lattice, boxes, measured)
    return layout, coefficients.astype(found[0], copy=False)


def load(path: str | os.PathLike) -> Any:
    """Read a function that `save` wrote, in this release or an earlier one. Nothing is unpickled.

    Raises:
        ValueError: If the file is truncated, damaged, foreign or from a newer release.

    Warns:
        AccuracyWarning: If double precision is rounded because x64 is off.

    Examples:
        >>> cl.save("p.npz", cl.Series(cl.cartesian(1, 1), [1.0, 2.0]))
        >>> print(cl.load("p.npz").coefficients)
        [1. 2.]
    """
    with _check_path(path).open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            # Checksums first, so that no parser sees damaged bytes.
            if damaged := archive.testzip():
                raise ValueError(f"'{damaged}' fails its check")
            header = _read_header(archive)
            newest = _VERSIONS[header["format"]]
            contents = _read_parts(archive, header) if header["version"] <= newest else None
        except MemoryError:
            raise
        except Exception as error:  # The parsers of ZIP, NumPy and JSON raise all kinds.
            reason = f"its header lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is truncated, damaged or not a chebylat file ({reason}). Restore it from "
                "a copy, or write it again with `chebylat.save`."
            ) from error
    if contents is None:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads up to "
            f"{newest}. Upgrade chebylat."
        )
    layout, coefficients = contents
    if jax.dtypes.canonicalize_dtype(coefficients.dtype) != coefficients.dtype:
        warnings.warn(
            f"{path} holds {coefficients.dtype}, which is rounded to single precision as x64 is "
            'off. To keep every digit, call `jax.config.update("jax_enable_x64", True)` first.',
            AccuracyWarning,
            stacklevel=2,
        )
    if isinstance(layout, Partition):
        return Piecewise(layout, as_inexact(coefficients, "coefficients"))
    return Series(layout, coefficients)


def _encode(static: Any) -> bytes:
    """The lattice or the partition that a pytree node holds, by its public description."""
    leaves = jax.tree.leaves(static, is_leaf=lambda node: isinstance(node, Lattice))
    (layout,) = (leaf for leaf in leaves if isinstance(leaf, Lattice | Partition))
    if isinstance(layout, Partition):
        description = _described(layout.lattice) | {"boxes": layout.boxes.tolist()}
        if layout.measured is not None:
            description["measured"] = layout.measured.errors.tolist(), layout.measured.variation
        return json.dumps(description).encode()
    return json.dumps(_described(layout)).encode()


def _static_part(build: Callable[[], Any]) -> Any:
    """How a module's static fields are laid out is Equinox's affair, so read it off an example."""
    node: Any = jax.tree.structure(jax.eval_shape(build)).node_data()
    return node[1]


def _decode_lattice(data: bytes) -> Lattice:
    return restored(json.loads(data))


def _decode_series(data: bytes) -> Any:
    lattice = _decode_lattice(data)
    return _static_part(lambda: Series(lattice, jnp.zeros(lattice.size)))


def _decode_piecewise(data: bytes) -> Any:
    description = json.loads(data)
    boxes = description.pop("boxes")
    measured = description.pop("measured", None)
    partition = Partition(restored(description), boxes, measured)
    return _static_part(lambda: Piecewise(partition, jnp.zeros(())))


def _decode_regression(_: bytes) -> Any:
    """Its lattice is in its series, which is a node of its own."""
    line = cartesian(0, 1)
    return _static_part(lambda: Regression(Series(line, jnp.zeros(1)), jnp.zeros(()), ()))


_CODECS = {
    Lattice: (_encode, _decode_lattice),
    Series: (_encode, _decode_series),
    Piecewise: (_encode, _decode_piecewise),
    Regression: (lambda _: b"", _decode_regression),
}
for _kind, (_to_bytes, _from_bytes) in _CODECS.items():
    jax.export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"chebylat.{_kind.__name__}",
        serialize_auxdata=_to_bytes,
        deserialize_auxdata=_from_bytes,
    )

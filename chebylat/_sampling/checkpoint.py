"""A file that keeps each sample as it arrives. docs/files.md describes the format."""

import contextlib
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool

from .._lattice.arguments import Domain
from .cache import Points, Values
from .locking import try_lock, unlock_and_close

_FORMAT = "chebylat.samples"
_VERSION = 1
_OPENING = json.dumps({"format": _FORMAT})[:-1].encode()
# Far more than any header takes, so that a large foreign file is not read whole.
_LONGEST_HEADER = 2**16
_DTYPES = ("float32", "float64", "complex64", "complex128")
_CHECKSUM = np.dtype("<u4")


def _checksums(records: np.ndarray) -> np.ndarray:
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)
    return np.fromiter(map(zlib.crc32, rows[:, : -_CHECKSUM.itemsize]), np.uint32, len(rows))


def _intact(records: np.ndarray) -> Bool[np.ndarray, " n"]:
    return _checksums(records) == records["crc"]


def _is_unfinished_header(line: bytes) -> bool:
    """Whether this is the start of a header and nothing else, as a killed run can leave."""
    is_text = line.isascii() and line.decode().isprintable()
    return is_text and _OPENING.startswith(line[: len(_OPENING)]) and b"}" not in line[:-1]


class Checkpoint:
    """A line of JSON, then records of one size with a checksum each.

    The file is locked from here until `close`. The only bytes ever removed from it are those of an
    unfinished header, or of an unfinished record that follows an intact one or the header.
    """

    def __init__(self, path: Any, domain: Domain) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"`checkpoint` must be a string or a Path; got {type(path).__name__}.")
        self._path = Path(os.fsdecode(path)).absolute()
        self._domain = domain
        self._record: np.dtype | None = None
        self._has_samples = False
        # The length of the file as this run last saw it, and where the next record belongs.
        self._length = 0
        self._end = 0
        # Opening it for writing finds a bad path before any sample is paid for.
        self._file = self._path.open("a+b", buffering=0)
        try:
            self._lock()
        except BaseException:
            self.close()
            raise

    def _lock(self) -> None:
        try:
            is_ours = try_lock(self._file)
        except OSError as error:
            message = f"The checkpoint {self._path} cannot be locked ({error})."
            warnings.warn(f"{message} Let only one run use it at a time.", stacklevel=1)
            return
        if not is_ours:
            self._refuse_to_share()

    def close(self) -> None:
        unlock_and_close(self._file)

    @contextlib.contextmanager
    def _naming_the_path(self) -> Iterator[None]:
        """An error on an open file has none, and would pass for one of the user's function."""
        try:
            yield
        except OSError as error:
            problem = f"{error.strerror or error}, in the checkpoint"
            raise OSError(error.errno, problem, str(self._path)) from error

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self._path} {reason}. The file is unchanged: pass another path, or "
            "delete it to start afresh."
        )

    def _refuse_to_share(self) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self._path} is in use by another run. Wait for that one to end, or "
            "pass another path."
        )

    def read(self) -> tuple[Points, Values] | None:
        """The intact records, if there are any. Call it once, before `append`."""
        with self._naming_the_path(), open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            line = reader.readline(_LONGEST_HEADER)
            if len(line) < _LONGEST_HEADER and _is_unfinished_header(line):
                self._length = len(line)
                return None
            self._record = record = self._parse(line)
            data = reader.read()
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        intact = _intact(records)
        self._length = len(line) + len(data)
        self._end = len(line) + records.nbytes
        if len(records) and not intact[-1]:
            self._check_damage(data, record, intact)
            if self._end < self._length:
                # After a damaged record, what the last bytes are is unknown. They stay.
                self._end += record.itemsize
        if not len(records):
            return None
        self._has_samples = True
        records = records[intact]
        return records["point"].astype(float), records["value"].astype(record["value"].base.name)

    def _check_damage(self, data: bytes, record: np.dtype, intact: Bool[np.ndarray, " n"]) -> None:
        """Refuse a file whose records may be whole, but are not where its header puts them."""
        if not intact.any():
            self.refuse(
                "is damaged: no record matches its checksum. If the dtype or the shape in its "
                "first line was changed, restore it"
            )
        if _intact(np.frombuffer(data[-record.itemsize :], record))[0]:
            self.refuse("is damaged: bytes were added or removed among its records")

    def _parse(self, line: bytes) -> np.dtype:
        """The layout of a record, from a header that suits this run."""
        try:
            header = json.loads(line)
            if header["format"] != _FORMAT or header["version"] < 1 or not line.endswith(b"\n"):
                raise ValueError
            if header["version"] <= _VERSION:
                record = self._layout(header["dtype"], tuple(header["shape"]))
                domain = tuple(map(tuple, header["domain"]))
            else:
                record = domain = None
        except (ValueError, TypeError, KeyError):
            self.refuse("is not a chebylat checkpoint, or its first line is damaged")
        if record is None:
            self.refuse(f"has format version {header['version']}, which needs a newer chebylat")
        if domain != self._domain:
            self.refuse(f"is from another box: its domain is {domain}, not {self._domain}")
        return record

    def _layout(self, dtype: str, shape: tuple[int, ...]) -> np.dtype:
        if dtype not in _DTYPES:
            raise ValueError(f"A checkpoint holds one of {_DTYPES}; got {dtype}.")
        point = ("point", "<f8", (len(self._domain),))
        value = ("value", np.dtype(dtype).newbyteorder("<"), shape)
        return np.dtype([point, value, ("crc", _CHECKSUM)])

    def check_layout(self, values: Values) -> None:
        """Refuse a function whose values are not of the type and shape in the header."""
        if self._record not in (None, self._layout(values.dtype.name, values.shape[1:])):
            assert self._record is not None
            held = self._record["value"]
            self.refuse(
                f"holds {held.base.name} values of shape {held.shape}, but the function returns "
                f"{values.dtype} of shape {values.shape[1:]}"
            )

    def append(self, points: Points, values: Values) -> None:
        """Put samples on the disk, in the place of any record that was cut short."""
        if not self._has_samples:
            # A header with too large a shape makes whole records look like one unfinished one.
            self.check_layout(values)
        header = b""
        if self._record is None:
            fields = {"format": _FORMAT, "version": _VERSION, "domain": self._domain}
            fields |= {"dtype": values.dtype.name, "shape": values.shape[1:]}
            header = json.dumps(fields).encode() + b"\n"
            self._record = self._layout(values.dtype.name, values.shape[1:])
        if not np.can_cast(values.dtype, self._record["value"].base):
            raise ValueError(
                f"The function's values changed type, from {self._record['value'].base} to "
                f"{values.dtype}, and a checkpoint holds one type. Return the wider one throughout."
            )
        records = np.empty(len(points), self._record)
        records["point"] = points
        records["value"] = values
        records["crc"] = _checksums(records)
        with self._naming_the_path():
            self._write(header + records.tobytes())
        self._has_samples = True

    def _write(self, data: bytes) -> None:
        descriptor = self._file.fileno()
        # A writer that takes no lock must not have its records cut off.
        if os.fstat(descriptor).st_size != self._length:
            self._refuse_to_share()
        if self._end != self._length:
            self._file.truncate(self._end)
        with open(descriptor, "ab", closefd=False) as writer:
            writer.write(data)
        os.fsync(descriptor)
        self._end += len(data)
        self._length = self._end

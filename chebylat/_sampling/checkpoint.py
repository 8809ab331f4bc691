"""A file that keeps each sample as it arrives. docs/files.md describes the format."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._lattice.arguments import Domain
from .cache import Points, Values

_FORMAT = "chebylat.samples"
_VERSION = 1
_OPENING = json.dumps({"format": _FORMAT})[:-1].encode()
_LONGEST_HEADER = 2**16
_DTYPES = ("float32", "float64", "complex64", "complex128")


def _checksums(records: np.ndarray) -> np.ndarray:
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)
    return np.fromiter(map(zlib.crc32, rows[:, :-4]), np.uint32, len(rows))


class Checkpoint:
    """A line of JSON, then records of one size with a checksum each.

    The file only grows, so whenever a run dies, all that it wrote before is whole.
    """

    def __init__(self, path: Any, domain: Domain) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"`checkpoint` must be a string or a Path; got {type(path).__name__}.")
        # A simulator may well change the working directory.
        self._path, self._domain = Path(os.fsdecode(path)).absolute(), domain
        self._record: np.dtype | None = None
        self._start = 0

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self._path} {reason}. The file is unchanged: pass another path, or "
            "delete it to start afresh."
        )

    def read(self) -> tuple[Points, Values] | None:
        """The whole records, if there are any."""
        # Opening it for writing finds a bad path before any sample is paid for.
        with self._path.open("a+b") as file:
            file.seek(0)
            line = file.readline(_LONGEST_HEADER)
            cut_short = not line.endswith(b"\n") and len(line) < _LONGEST_HEADER
            if cut_short and _OPENING.startswith(line[: len(_OPENING)]):
                return None
            record, data = self._parse(line), file.read()
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        records = records[_checksums(records) == records["crc"]]
        if not len(records):
            return None
        self._record, self._start = record, len(line)
        return records["point"].astype(float), records["value"].astype(record["value"].base.name)

    def _parse(self, line: bytes) -> np.dtype:
        try:
            header = json.loads(line)
            if header["format"] != _FORMAT or header["version"] < 1:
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
        value = np.dtype(_DTYPES[_DTYPES.index(dtype)]).newbyteorder("<")
        fields = [("point", "<f8", (len(self._domain),)), ("value", value, shape), ("crc", "<u4")]
        return np.dtype(fields)

    def append(self, points: Points, values: Values) -> None:
        """Put samples on the disk, after dropping any record that was cut short."""
        header = b""
        if self._record is None:
            fields = {"format": _FORMAT, "version": _VERSION, "domain": self._domain}
            fields |= {"dtype": values.dtype.name, "shape": values.shape[1:]}
            header = json.dumps(fields).encode() + b"\n"
            self._record, self._start = self._layout(fields["dtype"], fields["shape"]), len(header)
        if not np.can_cast(values.dtype, self._record["value"].base):
            raise ValueError(
                f"The function's values changed type, from {self._record['value'].base} to "
                f"{values.dtype}, and a checkpoint holds one type. Return the wider one throughout."
            )
        records = np.empty(len(points), self._record)
        records["point"], records["value"] = points, values
        records["crc"] = _checksums(records)
        with self._path.open("ab") as file:
            size = file.tell()
            file.truncate(0 if header else size - (size - self._start) % records.itemsize)
            file.write(header + records.tobytes())
            file.flush()
            os.fsync(file.fileno())

"""The length that a netCDF-3 file should have. The library reads a missing end as zeros.

The header is laid out as in the "File Format Specifications" of the netCDF User's Guide, for the
classic, the 64-bit offset and the 64-bit data formats.
"""

import os
from math import prod
from pathlib import Path
from typing import BinaryIO, NamedTuple

#: The bytes of a count and of an offset, by the start of the file.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
#: The bytes of one value, by the number of its type.
_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))
#: Where the header has the number of records.
RECORD_COUNT = 4


class _Variable(NamedTuple):
    start: int
    #: The bytes of its values, or of one record of them, without padding.
    size: int
    has_records: bool


def check_length(path: Path) -> bytes | None:
    """Raise EOFError if a netCDF-3 file ends before its last value. Other formats pass.

    A file that was streamed does not state its number of records, and the library cannot open it.
    For such a file, return the bytes that belong at `RECORD_COUNT`.
    """
    with open(path, "rb") as file:
        if (widths := _WIDTHS.get(file.read(4))) is None:
            return None
        header = _Header(file, *widths)
        records, variables = header.count(), header.variables()
    sizes = [variable.size for variable in variables if variable.has_records]
    # The records of a lone variable have no padding between them.
    step = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
    if is_streamed := records == 256**header.count_width - 1:
        first = min((v.start for v in variables if v.has_records), default=header.length)
        records = max(-((first - header.length) // step), 0) if step else 0
    ends = [v.start + v.size for v in variables if not v.has_records]
    ends += [
        v.start + v.size + (records - 1) * step for v in variables if v.has_records and records
    ]
    if header.length < max(ends, default=0):
        raise EOFError(f"it has {header.length} bytes, and its header calls for {max(ends)}")
    return records.to_bytes(header.count_width, "big") if is_streamed else None


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the items of a header in turn."""

    def __init__(self, file: BinaryIO, count_width: int, offset_width: int) -> None:
        self.file, self.count_width, self.offset_width = file, count_width, offset_width
        self.length = os.fstat(file.fileno()).st_size

    def count(self) -> int:
        return self._number(self.count_width)

    def variables(self) -> list[_Variable]:
        try:
            dimensions = [self._dimension() for _ in self._list()]
            self._skip_attributes()
            return [self._variable(dimensions) for _ in self._list()]
        except LookupError:
            raise EOFError("its header names a type or a dimension that does not exist") from None

    def _dimension(self) -> int:
        self._skip(self.count())  # the name
        return self.count()

    def _variable(self, dimensions: list[int]) -> _Variable:
        self._skip(self.count())  # the name
        shape = [dimensions[self.count()] for _ in range(self.count())]
        self._skip_attributes()
        size = _SIZES[self._number(4)] * prod(filter(None, shape))
        self.count()  # the stated size, which is wrong beyond 4 GB
        return _Variable(self._number(self.offset_width), size, has_records=shape[:1] == [0])

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self.count())  # the name
            self._skip(_SIZES[self._number(4)] * self.count())

    def _list(self) -> range:
        self._number(4)  # the kind of list
        return range(self.count())

    def _number(self, width: int) -> int:
        self._need(width)
        return int.from_bytes(self.file.read(width), "big")

    def _skip(self, size: int) -> None:
        self._need(_padded(size))
        self.file.seek(_padded(size), os.SEEK_CUR)

    def _need(self, size: int) -> None:
        if self.file.tell() + size > self.length:
            raise EOFError(f"it ends within its header, after {self.length} bytes")

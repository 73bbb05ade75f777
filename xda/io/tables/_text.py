"""From the bytes of a text file to its lines, however it was saved."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

_DECOMPRESSORS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b": gzip.GzipFile,
    b"BZh91AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
# Given every code page to choose from, charset-normalizer may turn "Málaga" into "M·laga".
_NARROW = ["utf_8", "utf_16", "cp1252"]
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]  # if a zero is among the first bytes


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Return a file's first ``size`` bytes, or all of them, after decompressing it."""
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((o for magic, o in _DECOMPRESSORS.items() if head.startswith(magic)), None)
    try:
        with opener(path) if opener else path.open("rb") as stream:
            return stream.read(size)
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(
            f"The compressed data are damaged, or cut short at byte {path.stat().st_size}: "
            f"{error}. Copy the file again."
        ) from None


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], str]:
    """Return a file's lines, without their ends, and the encoding in which they were read."""
    from charset_normalizer import from_bytes

    content = read_bytes(path)
    candidates = [encoding] if encoding else _WIDE if 0 in content[:4] else _NARROW
    # To the library a table looks like noise, so noise is not limited and valid UTF-8 goes first.
    matches = from_bytes(
        content, cp_isolation=candidates, threshold=100.0, preemptive_behaviour=False
    )
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None:
        raise ValueError(
            f"The file is not text in {encoding or 'Unicode or Western European'} encoding. Pass "
            "its own, as in encoding='cp1251', or copy it again if it is damaged."
        )
    text = str(match).removeprefix("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds binary data, so the file is damaged or not a table. xda reads "
            "delimited text, xlsx, Parquet, netCDF, BUFR and obs_seq."
        )
    return text.split("\n"), match.encoding

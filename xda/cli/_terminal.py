"""What reaches the terminal: plain text, with the flags for the keywords that it names."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TextIO

from xda._messages import aligned_cells

#: For a piece of Python in a message of the library, how to do the same on the command line.
_HINTS = {
    "ds.da.identify": "ds.da.identify is --identify ROLE=NAME, as in --identify member=NAME",
    "variable={": "each pair of names is --variable THEIRS=OURS",
    "duplicates='drop'": "duplicates='drop' is --drop-duplicates",
    "(start, end)": "(start, end) is --time-window START END",
}


class CommandError(Exception):
    """An error that is already worded for the command line."""


class UsageError(CommandError):
    """Arguments that are not understood."""


def printable(text: object) -> str:
    r"""Spell out control characters, so that text from a file cannot drive the terminal.

    >>> print(printable("a\x1b[2J\n"))
    a\x1b[2J\n
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(*lines: str, stream: TextIO | None = None) -> None:
    """Print lines, whatever they hold and whatever the terminal's encoding."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def complain(kind: str, message: object) -> None:
    """Print an error or a warning as one line."""
    first, *rest = (line.strip() for line in str(message).strip().split("\n"))
    for line in filter(None, rest):
        first += f" {line}" if first.endswith((".", ":", "?")) else f"; {line}"
    say(f"xda: {kind}: {first}", stream=sys.stderr)


def flush_or_discard() -> None:
    """Flush the output. What cannot be written is dropped, or Python would fail on its way out."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def show_warning(message: object, *_: object, **__: object) -> None:
    """Stand in for ``warnings.showwarning``."""
    complain("warning", message)


def reason(error: BaseException) -> str:
    """Return an exception's message, without an error number."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error) or type(error).__name__


def flag(keyword: str) -> str:
    """Spell a keyword as its flag."""
    return "--" + keyword.replace("_", "-")


def in_flags(message: str, flags: Mapping[str, str]) -> str:
    """Add to a message the flags for the keywords that it names, as ``keyword=``.

    >>> in_flags("Pass screen=False, or units=.", {"screen": "--screen", "units": "--units"})
    'Pass screen=False, or units=. In the command, screen=False is --no-screen; units= is --units.'
    """
    hints = []
    for keyword, off in dict.fromkeys(re.findall(r"(?<![\w.-])(\w+)=(False)?", message)):
        if own := flags.get(keyword):
            hints.append(f"{keyword}={off} is {own.replace('--', '--no-') if off else own}")
    hints += [hint for python, hint in _HINTS.items() if python in message]
    return f"{message} In the command, {'; '.join(hints)}." if hints else message


@contextmanager
def naming_flags(flags: Mapping[str, str], about: str = "") -> Iterator[None]:
    """Name flags in the errors and warnings of one step. ``about`` begins each error."""
    before = warnings.showwarning

    def show(message: object, *_: object, **__: object) -> None:
        complain("warning", in_flags(str(message), flags))

    warnings.showwarning = show
    try:
        yield
    except BrokenPipeError:
        raise
    except (ValueError, TypeError, OSError, ImportError) as error:
        message = in_flags(reason(error), flags)
        raise CommandError(f"{about}: {message}" if about else message) from error
    finally:
        warnings.showwarning = before


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align cells in columns, the first to the left and the others to the right."""
    return aligned_cells([[printable(cell) for cell in row] for row in rows])

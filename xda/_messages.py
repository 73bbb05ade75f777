"""Pieces of error messages and warnings."""

import difflib
import html
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[str]] = ContextVar("collected")


def listed(items: Iterable[object], most: int = 8) -> str:
    """Show the first few items.

    >>> listed(range(10), most=3)
    '0, 1, 2 and 7 more'
    """
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown or "none"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Offer the closest spelling, or else the choices.

    >>> suggestion("t2", ["t2m", "sst"])
    "Did you mean 't2m'?"
    """
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    word = str(name).lower()
    shuffled = [choice for choice in by_lower if sorted(choice) == sorted(word)]
    close = difflib.get_close_matches(
        word, shuffled or by_lower, n=1, cutoff=0.5 if shuffled else 0.6
    )
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {listed(by_lower.values(), 20)}."


@contextmanager
def prefixed_errors(subject: str) -> Iterator[None]:
    """Put a subject, such as the name of a file, before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        kind = type(error) if type(error).__init__ is ValueError.__init__ else ValueError
        raise kind(f"{subject}: {error}").with_traceback(error.__traceback__) from None


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings instead of giving them, as a task on a cluster must."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in xda the cause was found."""
    if (messages := _collected.get(None)) is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def aligned_cells(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align cells in columns, the first to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def html_table(rows: Sequence[Sequence[str]], caption: str) -> str:
    """Write a table whose first row has its headings. Every cell stays text."""
    tags = ["th"] + ["td"] * (len(rows) - 1)
    lines = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    return f"<table><caption>{html.escape(caption)}</caption>{''.join(lines)}</table>"

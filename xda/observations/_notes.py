"""The sentences that say what was inferred or left out when observations were read."""

from collections.abc import Iterable

import xarray as xr

#: The attribute of a Dataset of observations that holds the sentences, one on each line.
NOTES = "xda_notes"


def notes_of(obs: xr.Dataset) -> list[str]:
    """Return the notes of some observations."""
    return str(obs.attrs.get(NOTES, "")).splitlines()


def add_notes(obs: xr.Dataset, sentences: Iterable[str]) -> None:
    """Add, in place, the sentences that the observations do not have yet."""
    lines = dict.fromkeys([*notes_of(obs), *(" ".join(s.splitlines()) for s in sentences)])
    if lines:
        obs.attrs[NOTES] = "\n".join(lines)

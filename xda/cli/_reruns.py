"""Which of a job's observations its prior already holds, so that none is assimilated twice."""

import hashlib
import os
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xda._arrays import Attributes
from xda._messages import listed
from xda.cli._inputs import prior_option
from xda.cli._terminal import CommandError
from xda.io._lazy_reading import fingerprint
from xda.io._remote import is_url
from xda.io.write._assimilated import assimilated_in


class Remaining(NamedTuple):
    """The observations that are new to a prior, and what its analysis is to record."""

    observations: xr.Dataset
    #: The number of rows that were left out, because the prior holds them.
    repeated: int
    #: The fingerprints of all the sets of observations that the analysis will hold.
    assimilated: list[str]


class Earlier(NamedTuple):
    """What earlier jobs have recorded in the files that a job reads."""

    #: The fingerprints of the observations in each file of the prior.
    prior: Mapping[str, Sequence[str]]
    #: The fingerprints in the file of --previous if the job replaces it, and otherwise None.
    previous: Sequence[str] | None

    @classmethod
    def of(cls, files: Sequence[str], options: Namespace) -> "Earlier":
        """Read the records in the prior's files, and in a result that is its own --previous."""
        storage = cast("Attributes", prior_option(options, "storage_options"))
        prior = assimilated_in([f if is_url(f) else os.path.realpath(f) for f in files], storage)
        old, new = (
            p and str(Path(p).expanduser().resolve()) for p in (options.previous, options.result)
        )
        return cls(prior, assimilated_in([old], None)[old] if old and old == new else None)

    def remaining(self, observations: xr.Dataset) -> Remaining:
        """Leave out the observations that were assimilated already."""
        new = _remaining(observations, self.prior)
        if self.previous is None:
            return new
        # The prior may be as it was, but what was learned must not count these observations again.
        files = [file if is_url(file) else fingerprint(Path(file)) for file in self.prior]
        job = hashlib.sha256(repr((files, new.assimilated)).encode()).hexdigest()[:16]
        if job in self.previous:
            return Remaining(observations.isel(obs=slice(0)), observations.sizes["obs"], [])
        return new._replace(assimilated=[*new.assimilated, job])


def _remaining(observations: xr.Dataset, held: Mapping[str, Sequence[str]]) -> Remaining:
    """Leave out the observations that the prior holds. ``held`` has each file's fingerprints.

    A set of observations is recognised in any order of rows, as one of several files, and as the
    start of a file that has grown.
    """
    rows = _row_hashes(observations)
    sets = [np.arange(rows.size)]
    if "source_file" in observations:
        files = np.broadcast_to(observations["source_file"].values, rows.size)
        sets += [np.flatnonzero(files == file) for file in pd.unique(files)]
    # A set's fingerprint is the sum of its distinct rows, so these are those of all its starts.
    sums = [np.cumsum(rows[own] * ~pd.Index(rows[own]).duplicated()) for own in sets]
    is_old, kept = np.zeros(rows.size, bool), []
    for known in dict.fromkeys(one for file in held.values() for one in file):
        starts = [
            own[: end + 1]
            for own, total in zip(sets, sums, strict=True)
            for end in np.flatnonzero(total == np.uint64(int(known, 16)))[-1:]
        ]
        if not (lacking := [file for file in held if known not in held[file]]):
            kept.append(known)
            for start in starts:
                is_old |= np.isin(rows, rows[start])
        elif starts:
            raise CommandError(
                f"These observations were already assimilated into "
                f"{listed((file for file in held if file not in lacking), 3)}, but not into "
                f"{listed(lacking, 3)}. Give as PRIOR the forecast of every member, and no other "
                "files."
            )
    if is_old.any():
        is_old |= rows == 0
        if "error_correlation" in observations and not is_old.all():
            raise CommandError(
                f"{is_old.sum()} of the observations were already assimilated into the prior, and "
                "error_correlation ties them to the rest. Give the forecast as PRIOR."
            )
        observations = observations.isel(obs=~is_old)
    new = [f"{total[-1]:016x}" for total in sums if total[-1:].any()]
    return Remaining(observations, int(is_old.sum()), list(dict.fromkeys([*kept, *new])))


def _row_hashes(observations: xr.Dataset) -> NDArray[np.uint64]:
    """Hash what each report says: its variable, value, place and time. It is 0 without a value.

    The errors are left out, since they are often a setting of the job.
    """
    size = observations.sizes["obs"]
    total = np.zeros(size, np.uint64)
    for name in {"variable", "value", *observations.coords} - {"obs", "source_file"}:
        if observations[name].dims in (("obs",), ()):
            total += _cell_hashes(name, np.broadcast_to(observations[name].values, size))
    return pd.util.hash_array(total) * ~pd.isna(observations["value"].values)


def _cell_hashes(name: Hashable, values: NDArray[np.generic]) -> NDArray[np.uint64]:
    """Hash a column, whichever type a file's format gave it. An empty cell adds nothing."""
    is_given = ~pd.isna(values)
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ms]").astype(np.int64)
    elif values.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            values = values.astype(np.float64 if name == "time" else np.float32)
    else:
        values = values.astype(str).astype(object)
    label = pd.util.hash_array(np.array([str(name)], object))
    return pd.util.hash_array(pd.util.hash_array(values) ^ label) * is_given

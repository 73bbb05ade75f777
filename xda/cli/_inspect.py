"""``xda inspect``: what xda recognises in files."""

import json
import math
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed
from xda.analysis._result import open_result
from xda.analysis._summary import as_call
from xda.cli._inputs import observation_keywords, open_prior, read_observations
from xda.cli._parser import PRIOR
from xda.cli._summary import provenance, use_and_fit
from xda.cli._terminal import CommandError, flag, in_flags, naming_flags, say
from xda.diagnostics._describe import describe, with_units
from xda.geometry._roles import member_dimension
from xda.io.ensemble._member_files import engine_of, groups_with_fields
from xda.io.formats._registry import BuiltIn, find_reader
from xda.io.formats._sources import Keywords
from xda.observations._observations import Observations

_UNNAMED = "unnamed"
#: Keywords to try in turn if a file lacks errors or names, so that the rest can be shown.
_STAND_INS: tuple[Keywords, ...] = (
    {"error_std": math.nan},
    {"error_std": math.nan, "variable": _UNNAMED},
    {"error_std": math.nan, "variable": _UNNAMED, "value": math.nan},
    {"error_std": math.nan, "variable": {"*": _UNNAMED}, "accept": "all"},
)


def inspect(options: Namespace) -> None:
    """Tell what kind of data the files hold, and describe it."""
    keywords = observation_keywords(options)
    for_prior = [name for name in PRIOR if getattr(options, name) is not None]
    if keywords and for_prior:
        raise CommandError(
            f"{flag(for_prior[0])} is for an ensemble, and other flags for observations."
        )
    with naming_flags({}):
        first = Path(options.files[0]).expanduser()
        if keywords or (not for_prior and first.is_file() and not _may_be_gridded(first)):
            return say(*_observations(options.files, keywords))
        with open_prior(options.files, options, "FILE") as ds:
            is_gridded = bool(for_prior) or not _is_observations(ds)
            lines = _gridded(ds) if is_gridded else []
        # Only now: the netCDF library can crash on reopening a file that is still open.
        if not is_gridded:
            lines = _observations(options.files, keywords)
        elif "xda_method" in ds.attrs:
            lines += ["", *provenance(ds.attrs), *_outcome(ds, options.files)]
    return say(*lines)


def _may_be_gridded(path: Path) -> bool:
    """Tell whether a file is one Dataset, which no extension's reader recognises."""
    is_known = isinstance(find_reader(path).read, BuiltIn) and bool(engine_of(path))
    return is_known and len(groups_with_fields(path)) < 2


def _is_observations(ds: xr.Dataset) -> bool:
    """Tell whether a netCDF file holds observations: CF's, xda's own, Argo's or IODA's."""
    if "xda_covariance" in ds.attrs or "xda_method" in ds.attrs:
        return False
    if {"value", "error_std"} <= set(ds.variables) or "N_PROF" in ds.dims:
        return True
    if {"nlocs", "Location"} & set(ds.dims) or not ds.data_vars:
        return True
    return "featureType" in ds.attrs and member_dimension(ds) is None


def _gridded(ds: xr.Dataset) -> list[str]:
    if "xda_covariance" in ds.attrs:
        return _covariance(ds)
    text = describe(ds).replace("ds.da.identify(member=)", "--identify member=NAME")
    return [in_flags(line, {}) for line in text.split("\n")]


def _outcome(ds: xr.Dataset, files: list[str]) -> list[str]:
    with suppress(ValueError, OSError):  # an analysis alone
        (path,) = files
        result = open_result(path, chunks={})
        result.analysis.close()
        learned = [f"Learned: {listed(result.learned.data_vars)}"] if result.learned else []
        return [*use_and_fit(result.observations, result.analysis.attrs), *learned]
    used, rejected = (ds.attrs.get(f"xda_observations_{key}") for key in ("used", "rejected"))
    return [f"Observations: {used} used, {rejected} rejected"]


def _covariance(ds: xr.Dataset) -> list[str]:
    lines = [f"Static covariance: {ds.attrs['xda_covariance']}"]
    if "xda_localization" in ds.attrs:
        lines.append(f"  taper: {as_call(json.loads(ds.attrs['xda_localization']))}")
    for name, variable in ds.data_vars.items():
        sizes = " × ".join(f"{dim} {size}" for dim, size in variable.sizes.items())
        lines.append(
            f"  {with_units(name, variable.attrs.get('units'))}: {sizes or _span(variable)}"
        )
    return lines


def _observations(files: list[str], keywords: Keywords) -> list[str]:
    try:
        return _columns(read_observations(files, keywords))
    except CommandError as error:
        problem = error
    for stand_ins in _STAND_INS:
        tried = {**stand_ins, **keywords}
        if "error_variance" in keywords and "error_std" not in keywords:
            del tried["error_std"]
        if tried != keywords:
            with suppress(CommandError):
                lines = _columns(read_observations(files, tried))
                return [*lines, "", f"Before an analysis: {problem}"]
    raise problem


def _columns(obs: xr.Dataset) -> list[str]:
    observations = Observations(obs)
    lines = [f"Observations: {observations.size}"]
    codes, units = observations.units
    for number, code in sorted(
        set(zip(observations.variable.tolist(), codes.tolist(), strict=True))
    ):
        rows, name = (
            (observations.variable == number) & (codes == code),
            observations.variables[number],
        )
        if name != _UNNAMED or (len(units) == 1 and np.isfinite(observations.value).any()):
            lines.append(
                f"  {with_units(name, units[code])}: {rows.sum()}, values "
                f"{_span(observations.value[rows])}, error {_span(observations.error_std[rows])}"
            )
    positions = [name for name in obs.coords if name != "obs" and obs[name].dims in ((), ("obs",))]
    lines.append("Positions:" if positions else "Positions: none")
    lines += [f"  {with_units(n, obs[n].attrs.get('units'))}: {_span(obs[n])}" for n in positions]
    if others := [n for n in obs.data_vars if n not in ("value", "error_std", "variable", "units")]:
        lines.append(f"Other columns: {listed(others, 40)}")
    if notes := str(obs.attrs.get("xda_notes", "")).splitlines():
        lines += ["Notes:", *(f"  {in_flags(note, {})}" for note in notes)]
    return lines


def _span(column: np.ndarray | xr.DataArray) -> str:
    values = np.ravel(column)
    known = values[~pd.isna(values)]
    if not len(known):
        return "none"
    if known.dtype.kind in "fiu":
        text = " to ".join(dict.fromkeys(f"{end:.6g}" for end in (known.min(), known.max())))
    elif known.dtype.kind == "M" or hasattr(known[0], "calendar"):
        known = known.astype("M8[s]") if known.dtype.kind == "M" else known
        text = " to ".join(dict.fromkeys(map(str, (known.min(), known.max()))))
    else:
        text = listed(pd.unique(known), 4)
    return text + (f" ({len(values) - len(known)} missing)" if len(known) < len(values) else "")

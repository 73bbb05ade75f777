"""Writing observations as an ASCII DART observation sequence."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol, cast

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Data, as_text
from xda._messages import listed, suggestion, warn
from xda.geometry._axes import Coordinate
from xda.geometry._time import Clock, decoded, is_date
from xda.io.formats._obs_seq import DART_FLAG, EPOCH, IDENTITY, STATISTICS, UNDEFINED, VERTICALS
from xda.io.formats._obs_seq_records import MISSING, UNREAD
from xda.io.write._staging import staged
from xda.observations._flags import SUSPECT, Flag
from xda.observations._observations import Observations
from xda.observations._profile_columns import kernel_name
from xda.quantities._units import conversion, is_convertible, units_of

# DART's codes. Any other reason is 4, a failed forward operator.
_DART_CODES = {Flag.USED: 0, Flag.MISSING_VALUE: 6, Flag.MISSING_ERROR: 6} | dict.fromkeys(
    (*SUSPECT, Flag.IMPOSSIBLE_VALUE), 7
)
_REJECTED = 4  # the lowest incoming code that DART refuses by default
_LONGEST_TYPE = 31
# Types after whose number DART expects further lines, such as a radar's place and beam.
_WITH_METADATA = re.compile(
    r"(DOPPLER|HFRADAR)_RADIAL_VELOCITY|GPSRO_REFRACTIVITY|RAW_STATE_(1D_INTEGRAL|VAR_POWER)"
    r"|[A-Z]+_\d+_\w+_(RADIANCE|TB)|STREAM_FLOW"
)


class AnalysisResult(Protocol):
    """What is needed here of a `Result`."""

    @property
    def observations(self) -> xr.Dataset:
        """The observations, with their flags and their fit."""


def write_obs_seq(
    obs: xr.Dataset | AnalysisResult,
    path: str | os.PathLike[str],
    *,
    types: Mapping[str, str] | None = None,
) -> None:
    """Write observations as an ASCII DART obs_seq file, for DART's diagnostics tools.

    The format has no units, so values are written in their own. Times are rounded to seconds.

    Parameters
    ----------
    obs : xarray.Dataset or Result
        Observations with latitude and longitude, or with ``x`` alone. Those of a `Result` make an
        ``obs_seq.final``: with the prior and posterior mean and spread, and DART's quality code.
    path : str or path-like
        The file, which is replaced only once the new one is whole.
    types : mapping, optional
        The DART type of each variable, as in ``{"t2m": "LAND_SFC_TEMPERATURE"}``. By default the
        type that an observation was read with, or else the variable's name.

    Notes
    -----
    A row's vertical position is its depth, else its pressure, altitude or level. Rows without a
    position or a time are left out, with a warning. Periods, correlations and heights above the
    ground are refused. So is a type such as a radial velocity without its ``obs_metadata``.

    ``DART quality control`` is 0 for a used observation (2 without a posterior), 6 for one without
    a value or an error, 7 for an outlier, and otherwise 4.
    """
    if isinstance(obs, xr.Dataset) or not hasattr(obs, "observations"):
        observations, state = Observations(cast(xr.Dataset, obs)), None  # checks the type
    else:
        observations, state = Observations(obs.observations), getattr(obs, "analysis", None)
    given = observations.dataset.variables
    for name in {"error_correlation", "time_bounds", kernel_name(given)} & set(given):
        raise ValueError(
            f"obs_seq has no place for {name}. To do without it, write obs.drop_vars({name!r})."
        )
    location, seconds = _location(observations, state), _seconds(observations)
    placed = np.isfinite(location).all(axis=1) & np.isfinite(seconds)
    if placed.size and not placed.any():
        raise ValueError("obs_seq needs a position and a time, and no observation has both.")
    if not placed.all():
        warn(
            f"{(~placed).sum()} observations lack a valid position or time, which obs_seq "
            f"requires, and are left out: rows {listed(np.flatnonzero(~placed))}."
        )
    names, kinds = _kinds(observations, types or {})
    _check_metadata(observations, names, kinds, placed)
    copies, flags = _copies(observations)
    numbers = np.column_stack([*copies.values(), *flags.values(), observations.error_std**2])
    numbers = np.where(np.isfinite(numbers), numbers, MISSING)
    columns = numbers, location, kinds, seconds, _text(observations, "obs_metadata")
    numbers, location, kinds, seconds, metadata = (column[placed] for column in columns)
    order = np.argsort(seconds, kind="stable") + 1
    with (
        staged([Path(path).expanduser().resolve()], "obs_seq") as (draft,),
        open(draft, "w", encoding="utf-8", newline="\n") as file,
    ):
        file.writelines(f"{line}\n" for line in _header(names, list(copies), list(flags), order))
        file.writelines(_records(numbers, location, kinds, seconds, metadata, order))


def _header(types: list[str], copies: list[str], flags: list[str], order: np.ndarray) -> list[str]:
    first, last = (order[0], order[-1]) if len(order) else (-1, -1)
    return [
        " obs_sequence",
        "obs_type_definitions",
        f"{len(types):12d}",
        *(f"{number:12d} {name}" for number, name in enumerate(types, 1)),
        f"  num_copies: {len(copies):12d}  num_qc: {len(flags):12d}",
        f"  num_obs: {len(order):12d}  max_num_obs: {len(order):12d}",
        *copies,
        *flags,
        f"  first: {first:12d}  last: {last:12d}",
    ]


def _records(
    numbers: np.ndarray,
    location: np.ndarray,
    kinds: np.ndarray,
    seconds: np.ndarray,
    metadata: np.ndarray,
    order: np.ndarray,
) -> Iterator[str]:
    """Write the rows as they come, each linked to its neighbours in time, as DART reads them."""
    links = np.full((len(order), 2), -1)
    links[order[1:] - 1, 0], links[order[:-1] - 1, 1] = order[:-1], order[1:]
    for row, (before, after) in enumerate(links.tolist()):
        *copies, variance = (f"{number:24.16E}" for number in numbers[row].tolist())
        place = [f"{number:24.16E}" for number in location[row, :3].tolist()]
        if is_sphere := len(place) == 3:
            place.append(f"{int(location[row, 3]):5d}")
        days, second = divmod(int(seconds[row]), 86400)
        lines = [f" OBS {row + 1:12d}", *copies, f"{before:12d}{after:12d}{-1:12d}", "obdef"]
        lines += ["loc3d" if is_sphere else "loc1d", " ".join(place), "kind", f"{kinds[row]:12d}"]
        lines += [metadata[row]] if metadata[row] else []
        yield "\n".join([*lines, f"{second:6d} {days:10d}", variance, ""])


def _numbers(observations: Observations, name: str) -> np.ndarray:
    """Return a column of numbers; NaN if there is none."""
    if (
        name not in observations.dataset.variables
        or observations.dataset[name].dtype.kind not in "fiu"
    ):
        return np.full(observations.size, np.nan)
    return observations.column(name).values.astype(float)


def _text(observations: Observations, name: str) -> np.ndarray:
    present = name in observations.dataset.variables
    return np.asarray(
        as_text(observations.column(name).values) if present else np.full(observations.size, "")
    )


def _location(observations: Observations, state: Data | None) -> np.ndarray:
    """Return (longitude, latitude, vertical, its code), or the place on the unit circle."""
    latitude, longitude = (
        observations.position(Coordinate(k, k)) for k in ("latitude", "longitude")
    )
    with np.errstate(invalid="ignore"):
        if latitude is not None and longitude is not None:
            latitude = np.where(np.abs(latitude) <= 90, latitude, np.nan)
            angles = np.radians([np.mod(longitude, 360), latitude])
            return np.column_stack([*angles, *_vertical(observations)])
        name = observations.counterpart(Coordinate("x", "x"))
        if name is None or observations.counterpart(Coordinate("y", "y")) is not None:
            raise ValueError(
                "obs_seq needs latitude and longitude, or x alone, and the observations have "
                f"{listed(observations.dataset.coords)}. Add them with obs.assign_coords."
            )
        own = state[name].attrs if state is not None and name in state.coords else {}
        x, period = _numbers(observations, str(name)), observations.column(name).attrs.get("period")
        period = own.get("period", period)
        if period is None and ((x < 0) | (x > 1)).any():
            raise ValueError(
                f"obs_seq places {name!r} between 0 and 1, and it reaches {np.nanmax(x):g}. Give "
                f"the length of the domain, as in obs[{name!r}].attrs['period'] = 40."
            )
        return np.asarray(x if period is None else np.mod(x / period, 1))[:, None]


def _vertical(observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Give each row the first vertical position that it has. A depth is written as a height."""
    described = [
        Coordinate.of(name, c) for name, c in observations.dataset.coords.items() if c.ndim <= 1
    ]
    # DART's ocean models take a depth, not the pressure of the water.
    ranks = {"depth": (3, "m"), "pressure": (2, "Pa"), "height": (3, "m")}
    options = []
    for kind, (code, units) in ranks.items():
        for own in (coordinate for coordinate in described if coordinate.kind == kind):
            if own.units is None and kind == "pressure":
                raise ValueError(
                    f"obs[{own.name!r}] has no units, and obs_seq needs Pa. Say which it is: "
                    f"coordinate_units={{{own.name!r}: 'hPa'}}."
                )
            if own.datum == "ground":
                raise ValueError(
                    f"obs[{own.name!r}] counts from the ground, and DART's heights from sea level. "
                    f"Give an altitude instead, or write obs.drop_vars({own.name!r})."
                )
            scale = (conversion(own.units, units) or (1.0, 0.0))[0]
            options.append((code, _numbers(observations, str(own.name)) * scale))
    options += [(code, _numbers(observations, VERTICALS[code][0])) for code in (1, 4, -1)]
    options += [(1, _numbers(observations, str(c.name))) for c in described if c.kind == "level"]
    values, codes = np.full(observations.size, MISSING), np.full(observations.size, UNDEFINED)
    for code, column in reversed(options):
        known = np.isfinite(column)
        values[known], codes[known] = column[known], code
    return values, codes


def _seconds(observations: Observations) -> np.ndarray:
    """Return the seconds since DART's first day, which is also when timeless observations are."""
    name = observations.counterpart(Coordinate("time", "time"))
    if name is None:
        return np.zeros(observations.size)
    times, units = decoded(observations.column(name)), units_of(observations.column(name))
    if is_date(times):
        seconds = Clock(EPOCH.astype("M8[us]")).seconds(times, f"obs[{name!r}]").values
    elif times.dtype.kind == "m":
        seconds = times / np.timedelta64(1, "s")
    elif is_convertible(units, "s"):
        seconds = times * (conversion(units, "s") or (1.0, 0.0))[0]
    else:
        raise ValueError(
            f"obs[{name!r}] holds plain numbers, and obs_seq needs seconds and days. Give it "
            f"units, as in obs[{name!r}].attrs['units'] = 'days'."
        )
    return np.where(seconds >= 0, np.round(seconds), np.nan)


def _kinds(observations: Observations, types: Mapping[str, str]) -> tuple[list[str], np.ndarray]:
    """Return the names of the types, and each row's number: negative for an identity."""
    for key in types.keys() - set(observations.variables) if observations.size else ():
        fix = suggestion(key, observations.variables)
        raise ValueError(f"types= names {key!r}, which is not an observed variable. {fix}")
    variables = np.array(observations.variables, dtype=object)[observations.variable]
    asked = np.array([types.get(name, "") for name in observations.variables], object)[
        observations.variable
    ]
    read = _text(observations, "obs_type").astype(object)
    labels = np.where(asked != "", asked, np.where(read != "", read, variables))
    index = _numbers(observations, "state_index")
    typed = ~((labels == IDENTITY) & (index >= 0))
    codes, names = pd.factorize(labels[typed])
    for code, name in enumerate(names):
        rows = np.flatnonzero(typed)[codes == code]
        if not re.fullmatch(rf"\w{{1,{_LONGEST_TYPE}}}", str(name), re.ASCII):
            raise ValueError(
                f"{name!r} is no DART type, which has up to {_LONGEST_TYPE} letters, digits and "
                f"underscores. Pass types={{{variables[rows[0]]!r}: 'A_TYPE'}}."
            )
        units = [observations.units[1][i] for i in np.unique(observations.units[0][rows])]
        if any(conversion(a, b) != (1.0, 0.0) for a in units for b in units):
            raise ValueError(
                f"{name!r} has values in {listed(units)}, and obs_seq records no units. Convert "
                "them to one."
            )
    kinds = -np.nan_to_num(index).astype(np.int64) - 1
    kinds[typed] = codes + 1
    return list(names), kinds


def _check_metadata(
    observations: Observations, names: list[str], kinds: np.ndarray, rows: np.ndarray
) -> None:
    """Refuse to write a type without its own lines, or with another's: DART could not read it."""
    metadata, read = _text(observations, "obs_metadata"), _text(observations, "obs_type")
    for number, name in enumerate(names, 1):
        own = rows & (kinds == number)
        lines, is_needed = metadata[own], _WITH_METADATA.fullmatch(name)
        relabelled = read[own][(lines != "") & (read[own] != name) & (read[own] != "")]
        if (lines == UNREAD).any():
            problem = "has metadata in an unformatted file, which xda cannot read"
            fix = "Convert that file to ASCII with DART's obs_sequence_tool, and read it again"
        elif (lines == "").any() and is_needed:
            problem = f"needs metadata, which {(lines == '').sum()} of its observations lack"
            fix = "Give each one's lines in the column 'obs_metadata'"
        elif relabelled.size and not is_needed:
            problem = f"would be written with the metadata of {str(relabelled[0])!r}"
            fix = "Keep that type, or remove them with obs.drop_vars('obs_metadata')"
        else:
            continue
        raise ValueError(f"The DART type {name!r} {problem}. {fix}; or leave those rows out.")


def _copies(observations: Observations) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the copies and the flags, by DART's names."""
    variables = observations.dataset.variables
    value = np.where(
        np.isfinite(observations.value),
        observations.value,
        _numbers(observations, "rejected_value"),
    )
    copies = {"observation": value}
    copies |= {
        copy: _numbers(observations, name) for copy, name in STATISTICS.items() if name in variables
    }
    # DART must accept exactly the observations that xda would use.
    usable = np.isfinite(observations.value) & np.isfinite(observations.error_std)
    incoming, verdict = (
        np.nan_to_num(_numbers(observations, "data_qc")),
        _numbers(observations, "dart_qc"),
    )
    if is_result := {"flag", "prior_mean"} <= set(variables):
        flag, verdict = _numbers(observations, "flag"), np.full(observations.size, 4.0)
        for reason, code in _DART_CODES.items():
            verdict[flag == reason] = code
        verdict[(verdict == 0) & np.isnan(_numbers(observations, "analysis_mean"))] = 2
    else:
        verdict = np.where(usable & np.isin(verdict, (6, 7)), 0, np.nan_to_num(verdict))
    blamed = np.isin(verdict, () if is_result else (6, 7))
    incoming = np.where(usable, np.minimum(incoming, _REJECTED - 1), incoming)
    flags = {"Data QC": np.where(usable | blamed, incoming, np.maximum(incoming, _REJECTED))}
    if is_result or "dart_qc" in variables:
        flags[DART_FLAG] = verdict
    return copies, flags

"""Several sets of observations as one, with their positions in common units."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._arrays import Attributes, as_text
from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.observations._profile_columns import joined_profiles
from xda.observations._row_units import in_common_units, position_conversion, record_units
from xda.quantities._units import conversion, units_of

#: One Dataset of observations, or several.
ObservationSets: TypeAlias = xr.Dataset | Sequence[xr.Dataset]

#: The column that gives each observation the place of its set in the user's list.
SET = "observation_set"
#: The column that gives the units of each row of "predicted", if the sets differ in them.
PREDICTED_IN = "predicted_in"
#: The attribute in which readers and analyses say what they inferred, a sentence to a line.
NOTES = "xda_notes"
HOW_TO_MAKE = "Build observations with xda.make_observations or xda.open_observations."

_MEANING = {"units", "standard_name", "units_metadata", "cell_methods"}
_MOST_CORRELATIONS = 250_000_000  # 2 GB


def check_observations(obs: object, label: str = "obs") -> xr.Dataset:
    """Check that something is a Dataset of observations, and give a single one its dimension."""
    if not isinstance(obs, xr.Dataset):
        raise TypeError(
            f"{label} is a {type(obs).__name__}, not a Dataset of observations. {HOW_TO_MAKE}"
        )
    if missing := [n for n in ("value", "error_std", "variable") if n not in obs.variables]:
        raise ValueError(f"{label} lacks {listed(missing)}. {HOW_TO_MAKE}")
    return obs if obs.variables["value"].dims else obs.expand_dims("obs")


def notes_of(obs: xr.Dataset) -> list[str]:
    """Return what was inferred when some observations were read."""
    return str(obs.attrs.get(NOTES, "")).splitlines()


def add_notes(obs: xr.Dataset, sentences: Iterable[str]) -> None:
    """Add, in place, the notes that some observations do not have yet."""
    lines = dict.fromkeys([*notes_of(obs), *(" ".join(s.splitlines()) for s in sentences)])
    if lines:
        obs.attrs[NOTES] = "\n".join(lines)


def as_one_set(obs: ObservationSets) -> xr.Dataset:
    """Join a list of observation Datasets, in its order. Anything else is returned as it is."""
    if not isinstance(obs, list | tuple):
        return obs  # type: ignore[return-value]
    if not obs:
        raise ValueError("obs is an empty list. Give at least one Dataset of observations.")
    labels = [f"obs[{number}]" for number in range(len(obs))]
    parts = [check_observations(part, label) for part, label in zip(obs, labels, strict=True)]
    numbers = np.repeat(np.arange(len(parts), dtype=np.int32), [p.sizes["obs"] for p in parts])
    attrs = {"long_name": "place of the observation's set in the list"}
    return join(parts, labels).assign({SET: ("obs", numbers, attrs)})


def join(parts: Sequence[xr.Dataset], labels: Sequence[str]) -> xr.Dataset:
    """Concatenate observations. A column that a part lacks is blank there.

    ``labels`` name the parts in messages.
    """
    if len(parts) == 1:
        return parts[0]
    parts = [_as_columns(_without_row_units(part.compute())) for part in parts]
    parts = _with_common_names(_with_common_verticals(parts))
    positions = {name for part in parts for name in part.coords}
    sizes = [part.sizes["obs"] for part in parts]
    columns: dict[Hashable, xr.Variable] = {}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        pieces = [part.variables.get(name) for part in parts]
        if name == "time_bounds":
            columns[name] = _bounds(pieces, sizes, labels)
        elif all(piece is None or piece.dims == ("obs",) for piece in pieces):
            if name != "time" and (name in positions or _differ_in_units(name, pieces)):
                pieces = _in_common_units(name, pieces, labels)
            columns[name] = _column(name, pieces, sizes, labels if name in positions else None)
    columns |= joined_profiles(parts, labels)
    joined = xr.Dataset(columns, attrs=_shared([part.attrs for part in parts]))
    joined = joined.set_coords(positions & set(columns))
    add_notes(joined, (note for part in parts for note in notes_of(part)))
    if any("predicted" in part for part in parts):
        joined = joined.assign(_predicted(parts, labels))
    if any("error_correlation" in part for part in parts):
        joined = joined.assign(_correlation(parts, labels))
    for name in (*joined.coords, "predicted"):
        if name in joined and "obs" in joined[name].dims:
            record_units(joined, name)
    return joined


def _as_columns(part: xr.Dataset) -> xr.Dataset:
    """Give every row its own copy of what a set states once: scalars, and the values' meaning."""
    size, stated = part.sizes["obs"], part.variables["value"].attrs
    columns = {n: v.set_dims({"obs": size}) for n, v in part.variables.items() if not v.dims}
    for key in _MEANING & stated.keys() - part.variables.keys():
        columns[key] = xr.Variable("obs", np.full(size, str(stated[key])))
    for name in part.coords:
        kind = Coordinate.of(name, part[name]).kind
        if kind in ("latitude", "longitude") and not units_of(part[name]):
            columns[name] = columns.get(name, part.variables[name]).copy(deep=False)
            columns[name].attrs["units"] = "degrees_north" if kind == "latitude" else "degrees_east"
    return part.assign(columns).drop_vars("obs", errors="ignore")


def _with_common_names(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give latitudes, longitudes and times one name, where the parts call them differently."""
    for kind in ("latitude", "longitude", "time"):
        names = [[n for n in p.coords if Coordinate.of(n, p[n]).kind == kind] for p in parts]
        if all(len(own) <= 1 for own in names) and len({n for own in names for n in own}) > 1:
            parts = [
                part.rename({own[0]: kind}) if own and kind not in part.variables else part
                for part, own in zip(parts, names, strict=True)
            ]
    return parts


def _differ_in_units(name: Hashable, pieces: list[xr.Variable | None]) -> bool:
    """Tell whether a column, such as an elevation, is in several units of one kind."""
    units = list({units_of(piece) for piece in pieces if piece is not None})
    is_value = name in ("value", "error_std", "rejected_value") or str(name).endswith(
        ("_mean", "_spread")
    )
    alike = all(one and conversion(one, units[0]) for one in units)
    return len(units) > 1 and alike and not is_value


def _bounds(
    pieces: list[xr.Variable | None], sizes: list[int], labels: Sequence[str]
) -> xr.Variable:
    """Concatenate the starts and the ends of periods."""
    ends = [[p if p is None else p.transpose("obs", ...)[:, i] for p in pieces] for i in (0, 1)]
    start, end = (_column("time_bounds", one, sizes, labels) for one in ends)
    values = np.stack([start.values, end.values], axis=1)
    return xr.Variable(("obs", "bounds"), values, start.attrs, start.encoding)


def _without_row_units(part: xr.Dataset) -> xr.Dataset:
    labels = [f"{name}_units" for name in (*part.coords, "predicted")]
    return in_common_units(part).drop_vars(labels, errors="ignore")


def _with_common_verticals(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Call a depth, height or pressure by that word, where the parts name it differently."""
    for kind in ("depth", "height", "pressure"):
        names = [[n for n in p.coords if Coordinate.of(n, p[n]).kind == kind] for p in parts]
        datums = {
            Coordinate.of(n, p[n]).datum for p, own in zip(parts, names, strict=True) for n in own
        }
        # Under one name, heights above the ground and above the sea could not be told apart.
        is_alike = len(datums) == 1 and all(len(own) <= 1 for own in names)
        if is_alike and len({n for own in names for n in own}) > 1:
            name = "altitude" if datums == {"sea level"} else kind
            parts = [
                part.drop_vars(name, errors="ignore").rename({own[0]: name})
                if own and own != [name]
                else part
                for part, own in zip(parts, names, strict=True)
            ]
    return parts


def _in_common_units(
    name: Hashable, pieces: list[xr.Variable | None], labels: Sequence[str]
) -> list[xr.Variable | None]:
    first, origin = next(
        (p, label) for p, label in zip(pieces, labels, strict=True) if p is not None
    )
    converted = []
    for piece, label in zip(pieces, labels, strict=True):
        if piece is not None and piece.dtype.kind in "fiu":
            scale, offset = position_conversion(name, piece, first, (label, origin))
            values = piece.values if (scale, offset) == (1, 0) else piece.values * scale + offset
            piece = xr.Variable("obs", values, first.attrs)
        converted.append(piece)
    return converted


def _kind(piece: xr.Variable) -> str:
    if piece.dtype.kind == "O" and any(hasattr(item, "calendar") for item in piece.values[:100]):
        return "model dates"
    kinds = {"M": "dates", "m": "durations"} | dict.fromkeys("fiub", "numbers")
    return kinds.get(piece.dtype.kind, "text")


def _column(
    name: Hashable, pieces: list[xr.Variable | None], sizes: list[int], labels: Sequence[str] | None
) -> xr.Variable:
    """Concatenate one column. ``labels`` are given for a position, which must be of one kind."""
    given = [piece for piece in pieces if piece is not None]
    given = [piece for piece in given if piece.size] or given[:1]
    kinds = {_kind(piece) for piece in given}
    if labels and len({(_kind(piece), units_of(piece)) for piece in given}) > 1:
        found = {
            f"{_kind(p)} {units_of(p) or ''}".strip(): label
            for p, label in zip(pieces, labels, strict=True)
            if p is not None
        }
        where = " and ".join(f"{kind} in {label}" for kind, label in found.items())
        raise ValueError(f"{name!r} holds {where}. Give it in one form.")
    kind = kinds.pop() if len(kinds) == 1 else "text"
    blank = {"numbers": np.nan, "text": "", "model dates": None}.get(kind, "NaT")
    dtype = given[0].dtype if blank == "NaT" else None
    arrays = [
        np.full(size, blank, dtype) if piece is None else piece.values
        for piece, size in zip(pieces, sizes, strict=True)
        if size
    ] or [given[0].values]
    if kind == "text":
        arrays = [
            array if array.dtype.kind == "O" and not kinds else as_text(array) for array in arrays
        ]
    if kind == "dates" and len({array.dtype for array in arrays}) > 1:
        arrays = [array.astype("M8[us]") for array in arrays]  # nanoseconds span too few years
    variable = xr.Variable("obs", np.concatenate(arrays), _shared([p.attrs for p in given]))
    if not variable.isnull().any():
        variable.encoding = {"_FillValue": None} if labels else {}
    elif kind == "dates":
        variable.encoding = {"_FillValue": np.iinfo(np.int64).min}
    return variable


def _shared(attrs: Sequence[Attributes]) -> Attributes:
    """Return the attributes that have the same value in all."""
    return {
        k: v for k, v in attrs[0].items() if all(k in a and np.array_equal(a[k], v) for a in attrs)
    }


def _predicted(parts: Sequence[xr.Dataset], labels: Sequence[str]) -> dict[str, xr.DataArray]:
    """Concatenate H(x), with members matched by label. It is NaN in the parts that have none."""
    given = {
        i: part["predicted"].reset_coords(drop=True).transpose("obs", ...)
        for i, part in enumerate(parts)
        if "predicted" in part
    }
    (origin, first), rows = next(iter(given.items())), []
    members = first.indexes.get(first.dims[1])
    for i, part in enumerate(parts):
        if (own := given.get(i)) is None:
            rows.append(np.full((part.sizes["obs"], first.shape[1]), np.nan))
            continue
        theirs, order = own.indexes.get(own.dims[1]), np.arange(own.shape[1])
        if members is not None and theirs is not None and not theirs.equals(members):
            order = theirs.get_indexer(members)
        if own.shape[1] != first.shape[1] or order.min() < 0:
            raise ValueError(
                f"'predicted' has other members in {labels[i]} than in {labels[origin]}. Make "
                "them alike."
            )
        rows.append(own.values[:, order])
    attrs = _shared([own.attrs for own in given.values()])
    joined = {"predicted": xr.DataArray(np.vstack(rows), first[:0].coords, first.dims, attrs=attrs)}
    if len({units_of(own) for own in given.values()}) > 1:
        units = [(i in given and units_of(given[i])) or "" for i in range(len(parts))]
        column = np.concatenate(
            [
                as_text(part[PREDICTED_IN].values) if PREDICTED_IN in part else np.full(len(r), one)
                for part, one, r in zip(parts, units, rows, strict=True)
            ]
        )
        joined[PREDICTED_IN] = xr.DataArray(
            column, None, "obs", None, {"long_name": "units of H(x)"}
        )
    return joined


def _correlation(parts: Sequence[xr.Dataset], labels: Sequence[str]) -> dict[str, xr.Variable]:
    """Put the parts' error correlations in blocks. Those of different parts are independent."""
    blocks, matrices, count = [], [], 0
    for part, label in zip(parts, labels, strict=True):
        size = part.sizes["obs"]
        matrix, block = np.ones((size, 1)), np.arange(size)
        if "error_correlation" in part:
            matrix = part.variables["error_correlation"].transpose("obs", ...).values
            own = part["error_block"].values if "error_block" in part else np.zeros(size)
            _, block, sizes = np.unique(own, return_inverse=True, return_counts=True)
            is_cut = "error_block" not in part and matrix.shape != (size, size)
            if matrix.ndim != 2 or matrix.shape[1] < sizes.max(initial=0) or is_cut:
                raise ValueError(
                    f"error_correlation of {label} has the shape {matrix.shape}, which does not "
                    "fit its observations. When selecting some, select along 'obs_2' as well."
                )
        blocks.append(block + count)
        matrices.append(matrix)
        count += size
    width = max(matrix.shape[1] for matrix in matrices)
    if count * width > _MOST_CORRELATIONS:
        raise ValueError(
            f"error_correlation would have {width} columns for each of {count} observations; the "
            f"limit is {_MOST_CORRELATIONS} values. Split the largest set with error_block."
        )
    padded = np.vstack([np.pad(m, [(0, 0), (0, width - m.shape[1])]) for m in matrices])
    attrs = next(part["error_correlation"].attrs for part in parts if "error_correlation" in part)
    meaning = {"long_name": "group of observations with correlated errors"}
    return {
        "error_block": xr.Variable("obs", np.concatenate(blocks), meaning),
        "error_correlation": xr.Variable(("obs", "obs_2"), padded, attrs),
    }

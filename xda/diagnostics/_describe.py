"""What xda recognises in a Dataset, in words."""

import html
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress

import numpy as np
import xarray as xr

from xda._arrays import is_lazy
from xda._messages import listed
from xda.analysis._analyse import as_dataset
from xda.conventions._common import COMMON
from xda.conventions._registry import conventions_of, discover
from xda.geometry._axes import Axis
from xda.geometry._column_totals import ColumnTotal
from xda.geometry._discover import Discovery
from xda.geometry._grid import Grid
from xda.geometry._ground import orography_name
from xda.geometry._horizontal import counts_no_places
from xda.geometry._layout import Field, field_of, without_constants
from xda.geometry._masks import land_mask, thickness_name
from xda.geometry._names import LEFT_ALONE, MISSING_GRID, OFFSET, WHOLE_COLUMN
from xda.geometry._roles import member_dimension
from xda.geometry._rotation import source_of_angles
from xda.geometry._rules import AnalysisRules, holds_integers, partners_of
from xda.geometry._vertical import Vertical
from xda.quantities._decoding import is_declared_category, missing_value_rules
from xda.quantities._units import units_of

_WIDTH = 100
_LEFT_ALONE = {
    "categories": "codes are never analysed",
    "integers": "not analysed, unless converted with astype(float)",
}
Lines = tuple[tuple[str, str], ...]


class Description(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def describe(ds: xr.Dataset | xr.DataArray) -> str:
    """Summarise what xda recognises: members, grids, levels, times, masks and the rest.

    Parameters
    ----------
    ds : Dataset or DataArray
        An ensemble, or a single state.

    Returns
    -------
    str
        Plain text for people; its wording may change. What would stop an analysis is shown as a
        ``problem``, with its fix, and is not raised.
    """
    state = as_dataset(ds)
    try:
        discovery = discover(state, member_dimension(state))
        names = discovery.state_names()
    except ValueError as error:
        return Description(_wrapped("Problem: ", str(error)))
    with suppress(ValueError):  # it comes up again below, beside its variable
        names = without_constants(discovery, names)
    groups: dict[Lines, list[Hashable]] = {}
    grids: dict[Grid, Lines] = {}
    reasons = {name: discovery.variables[name].attrs.get(LEFT_ALONE) for name in names}
    for name in names:
        if not reasons[name]:
            groups.setdefault(_variable(discovery, name, grids), []).append(name)
    text = [_members(discovery)]
    found = [convention.name for convention in conventions_of(state)]
    if found := [name for name in found if name != COMMON.name] or found:
        text.append(_wrapped("Convention: ", _joined(found)))
    if MISSING_GRID in discovery.ds.attrs:
        text.append(_wrapped("Missing: ", discovery.ds.attrs[MISSING_GRID]))
    for lines, group in groups.items():
        text += [
            "",
            _wrapped(
                "State: ", _joined(with_units(n, units_of(discovery.variables[n])) for n in group)
            ),
        ]
        lines += _stated_by_convention(discovery, state, group)
        text += [_wrapped(f"  {label:<11}", words) for label, words in lines]
    if any(reasons.values()):
        text += ["", "Left alone, unless update= names them:"]
        for reason in dict.fromkeys(filter(None, reasons.values())):
            kept = [name for name in names if reasons[name] == reason]
            text.append(_wrapped(f"  {reason:<10} ", _joined(kept)))
    if not names:
        text += ["", "State: none, because no floating-point variable lies on the members"]
    if others := [name for name in state.data_vars if name not in names]:
        text += ["", _wrapped("Passed through: ", _joined(others))]
    # Floats and ensembles are what one expects to be analysed.
    expected = [
        name
        for name in others
        if name not in discovery.passive
        and (discovery.member in state[name].dims or state[name].dtype.kind == "f")
    ]
    for reason, advice in _LEFT_ALONE.items():
        if kept := [n for n in expected if _reason_left_alone(state.variables[n]) == reason]:
            text.append(_wrapped(f"  {reason:<11}", f"{_joined(kept)}: {advice}"))
    return Description("\n".join(text))


def _reason_left_alone(variable: xr.Variable) -> str | None:
    if is_declared_category(variable):
        return "categories"
    return "integers" if holds_integers(variable) else None


def _stated_by_convention(discovery: Discovery, state: xr.Dataset, names: list[Hashable]) -> Lines:
    """List the standard names that a convention gave some variables, their partners and bounds."""
    meanings, bounded = [], dict[str, list[Hashable]]()
    for name in names:
        attrs = discovery.variables[name].attrs
        if attrs.get("standard_name") != state.variables[name].attrs.get("standard_name"):
            offset = f" minus {attrs[OFFSET]:g}" if OFFSET in attrs else ""
            meanings.append(f"{name} is {attrs.get('standard_name', 'unnamed')}{offset}")
        with suppress(ValueError):  # it is shown as the variable's problem
            if bounds := AnalysisRules.of(discovery, name).bounds:
                low, high = bounds
                limits = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
                bounded.setdefault(limits, []).append(name)
    lines = [("meaning", "; ".join(meanings))] * bool(meanings)
    groups = (
        frozenset([name, *partners])
        for name in names
        if (partners := partners_of(discovery.variables[name]))
    )
    lines += [("together", _joined(sorted(map(str, group)))) for group in dict.fromkeys(groups)]
    return (*lines, *(("bounds", f"{_joined(own)}: {limits}") for limits, own in bounded.items()))


def _wrapped(label: str, text: str) -> str:
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    indent = " " * len(label)
    return textwrap.fill(
        printable, _WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )


def _joined(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def with_units(name: object, units: object) -> str:
    """Write a name with its units, if it has any."""
    return f"{name} [{units}]" if units else str(name)


def _members(discovery: Discovery) -> str:
    if (member := discovery.member) is None:
        return "Members: none; a single state, unless ds.da.identify(member=) names a dimension"
    labels = f" ({listed(discovery.ds.get_index(member), 4)})" * (member in discovery.variables)
    return _wrapped("Members: ", f"{discovery.ds.sizes[member]} along {member}{labels}")


def _variable(discovery: Discovery, name: Hashable, grids: dict[Grid, Lines]) -> Lines:
    try:
        field, verticals = field_of(discovery, name, 0)
        mask = land_mask(discovery, name)
        if field.grid not in grids:
            grids[field.grid] = _grid(field.grid)
    except ValueError as error:
        return (("problem", str(error)),)
    lines = [*grids[field.grid]]
    if verticals:
        lines.append(("vertical", _vertical(field, verticals)))
    if field.integers:
        doubt = "they may be codes, so update= must say whether to analyse them"
        lines.append(("integers", "analysed and rounded" if field.integers == "measure" else doubt))
    if field.time and discovery.clock:
        times = _span(field.time.values, discovery.clock.show)
        lines.append(
            ("time", f"{field.time.coordinate.name}: {_count(field.time, 'times')}{times}")
        )
    for axis in field.axes:
        if axis.coordinate.kind == "other":
            lines.append(("along", f"{axis.dim}: {listed(axis.values, 4)}"))
    if mask:
        share = (
            "" if is_lazy(mask[1].data) else f", {100 * (1 - mask[1].values.mean()):.0f} % masked"
        )
        lines.append(("mask", f"{str(mask[0]).replace('xda_mask_', 'from ')}{share}"))
    lines += _inferred(discovery, field)
    if rules := missing_value_rules(discovery.variables[name]):
        lines.append(("missing", "; ".join(rules)))
    return tuple(lines)


def _inferred(discovery: Discovery, field: Field) -> list[tuple[str, str]]:
    """Say what else changes how the variable is compared with observations."""
    lines = []
    if (datum := field.vertical and field.vertical.datum) is not None:
        ground = orography_name(discovery.variables)
        known = "not known" if ground is None else ground
        lines.append(("heights", f"from the {datum}; the altitude of the ground is {known}"))
    if field.periods:
        lines.append(
            ("periods", f"each value is the {field.periods.method} within its time bounds")
        )
    if (thickness := thickness_name(discovery, field.name)) is not None:
        lines.append(("layers", f"empty where {thickness} is 2 mm or less"))
    if WHOLE_COLUMN in discovery.variables[field.name].attrs:
        lines.append(("layers", "their sum follows the surface, so not localized in the vertical"))
    if total := ColumnTotal.of(discovery, field.name):
        kind = "mean" if total.weights.ndim else "sum"
        lines.append(("column", f"kept in step with the {kind} of {total.source} over its levels"))
    if re.search(r"(^|_)[xy]_(wind|velocity)", field.quantity.standard_name or ""):
        source = source_of_angles(discovery, field.grid)
        how = f"turned to the east and the north by {source}" if source else "x points east"
        lines.append(("direction", f"along an axis of the grid; {how}"))
    if field.quantity.period:
        lines.append(("quantity", "a direction, which goes round the circle"))
    elif field.quantity.is_difference:
        lines.append(("quantity", "a difference, which converts without an offset"))
    return lines


def _count(axis: Axis, noun: str) -> str:
    return f"{len(axis.values)} {noun}, " if len(axis.values) > 1 else ""


def _span(values: np.ndarray, show: Callable[[float], str] = "{:.6g}".format) -> str:
    if values.dtype.kind not in "fiu":
        return listed(values, 4)
    values = values[np.isfinite(values)]
    ends = [show(values.min()), show(values.max())] if len(values) else ["no values"]
    return " to ".join(dict.fromkeys(ends))


def _longitudes(values: np.ndarray) -> str:
    """Show the arc that holds all longitudes, eastward from its western end."""
    ring = np.unique(values[np.isfinite(values)] % 360)
    if len(ring) < 2:
        return _span(values)
    gaps = np.diff(ring, append=ring[0] + 360)
    if len(ring) > 3 and gaps.max() <= max(1.5 * np.sort(gaps)[-2], 3):
        return "all round"
    if np.nanmax(values) - np.nanmin(values) < 360.001 - gaps.max():
        return _span(values)
    west, east = (ring[[(gaps.argmax() + 1) % len(ring), gaps.argmax()]] + 180) % 360 - 180
    return f"{west:.6g} to {east:.6g}"


def _grid(grid: Grid) -> Lines:
    if not grid.coordinates:
        return (("grid", "none"),)
    sizes = " × ".join(f"{dim} {n}" for dim, n in zip(grid.dims, grid.shape, strict=True))
    text = f"{grid.kind}, {sizes or 'one point'}"
    if grid.space is None and all(map(counts_no_places, grid.dims)):
        return (("grid", f"none; {sizes} without a position, so not localized"),)
    if grid.space is None:
        return (("grid", f"{text}; to localize, name them with ds.da.identify"),)
    if (holes := grid.holes()) is not None:
        text += f"; {holes.sum()} points without a position"
    if grid.space.true_up_to < 90:
        text += f"; only nominal north of {grid.space.true_up_to:g}, which needs grid="
    extents = []
    for c, values in zip(grid.coordinates, grid.position(np.arange(grid.size)), strict=True):
        units = "" if grid.space.geographic or not c.units else f" {c.units}"
        span = _longitudes(values) if c.kind == "longitude" else _span(values)
        extents.append(f"{c.name} {span}{units}")
    return ("grid", text), ("extent", _joined(extents))


def _vertical(field: Field, verticals: list[Vertical]) -> str:
    (coordinate, values, dim, note), *others = verticals
    parts = [f"{field.layers[dim]} levels along {dim}"] if field.layers.get(dim, 1) > 1 else []
    units = coordinate.units if coordinate.units != "1" else None
    if not is_lazy(values.data):
        parts.append(f"{_span(np.ravel(values.values))} {units or ''}".strip())
    elif units:
        parts.append(f"in {units}")
    if field.terrain:
        parts.append("varying by column")
    if note:
        parts.append(f"not physical, because {note}" if coordinate.kind == "level" else note)
    kind = "" if coordinate.kind == coordinate.name else f" ({coordinate.kind})"
    also = f"; observations may also give {_joined(v.coordinate.name for v in others)}"
    return f"{coordinate.name}{kind}: {_joined(parts)}{also if others else ''}"

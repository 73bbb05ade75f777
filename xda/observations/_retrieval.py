"""The operator for retrievals, which see the state through an averaging kernel."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed, suggestion
from xda.geometry._axes import Coordinate, Interpolation
from xda.geometry._layout import Field
from xda.geometry._vertical import Vertical
from xda.observations._at_observations import StateAtObservations
from xda.observations._comparison import SameQuantity
from xda.observations._flags import Flag, Rejection
from xda.observations._interpolate import Location, level_positions
from xda.observations._located import Located
from xda.observations._meaning import is_profile
from xda.observations._operators import Kind, StencilOperator, Weights
from xda.observations._profile_columns import WHOLE, profile_names
from xda.observations._regridding import ModelLevels
from xda.observations._retrieval_units import RetrievalUnits
from xda.observations._state_columns import layer_numbers, read_columns
from xda.observations._stencil import Combination
from xda.observations._terms import Read, scaled
from xda.quantities._conversion import Conversion, convert
from xda.quantities._decoding import masked
from xda.quantities._units import conversion, units_of

_A_PRIORI = re.compile(r"(?i)a_?priori|(^|_)prior($|_)|^x_?a$")
_OTHER_UNITS = 10  # the factor by which levels without units may differ from the state's


class _Arguments(NamedTuple):
    """A retrieval's arrays for some observations, each on (observation, level)."""

    kernel: np.ndarray  # with one more axis if it is square
    levels: xr.DataArray
    a_priori: xr.Variable | None
    weights: xr.Variable | None
    columns: tuple[Hashable, ...]  # of the observations, from which they were read

    @property
    def has_layers(self) -> bool:
        """Whether the levels are the edges of layers."""
        return bool(self.levels.shape[1] > self.kernel.shape[1])


@dataclass(frozen=True, eq=False, repr=False)
class Retrieval(StencilOperator):
    """A retrieval with an averaging kernel: Σ w (x_a + A (x − x_a)). It works in every filter.

    x is the observed variable on the retrieval's own levels. Below the model's lowest valid level,
    it is that level's value. Above the model's top it is the a priori or, without one, the top
    level's value. Each argument is the name of a column of the observations, or a DataArray, on
    ``obs`` and the retrieval's levels. One without ``obs`` serves all observations.

    Parameters
    ----------
    kernel : str or DataArray
        A. It is 1 at a level that a column sees fully. A square kernel lies on the retrieved level
        and then the true one. Without ``weights`` it gives a profile: each observation is the
        level, or the layer, at which its own vertical position lies.
    levels : str or DataArray
        The pressures, heights or depths to which the state is interpolated. If they are one more
        than the kernel has, the state is averaged between them.
    a_priori : str, DataArray or float, optional
        x_a, in the observations' units unless it has its own. By default it is 0.
    weights : str, DataArray or float, optional
        w. By default each level's share of the column's pressure or, for observations in units
        such as mol m-2, its amount of air. Given weights are not normalised.
    """

    kernel: str | xr.DataArray
    levels: str | xr.DataArray
    a_priori: str | xr.DataArray | float | None = None
    weights: str | xr.DataArray | float | None = None
    kind: ClassVar[Kind] = "weighted"
    follows_rows: ClassVar[bool] = True
    checks_land: ClassVar[bool] = False  # a level may rightly be the same in all members

    def __post_init__(self) -> None:
        for keyword, given in self.arguments().items():
            is_optional = keyword in ("a_priori", "weights") and isinstance(given, Real | None)
            if not (is_optional or isinstance(given, str | xr.DataArray)):
                raise TypeError(
                    f"{keyword} is a {type(given).__name__}. Give the name of a column of the "
                    "observations, or a DataArray on 'obs' and the retrieval's levels."
                )

    def weights_for(
        self, state: xr.Dataset, field: Field, obs: xr.Dataset, rows: np.ndarray
    ) -> Weights:
        """Pick the first level, from which `completed` makes the whole column."""
        axes = (axis.dim for axis in field.axes if axis.coordinate.is_vertical)
        if (dim := field.level_dim or next(axes, None)) is None:
            raise ValueError(
                f"Retrieval needs a variable on levels, and {field.name!r} has none. Observe the "
                "one on levels, or name its vertical coordinate with ds.da.identify(vertical=)."
            )
        return Weights(rows, {dim: np.zeros(len(rows), np.int64)}, np.ones(len(rows)))

    def completed(self, at: StateAtObservations, part: Located) -> Located:
        """Weigh the state's levels at each observation, and add what the a priori contributes."""
        assert part.location is not None
        field, rows = part.location.field, part.rows
        if part.combination is not None:
            raise ValueError(
                f"Retrieval reads the stored values of one variable, and {part.name!r} is derived "
                f"from {field.name!r}. Add the quantity to the state, and observe it by its name."
            )
        given = self._arguments(at.observations.dataset, rows)
        vertical = _vertical(at, field, given.levels)
        model = _model_levels(at, part.location, vertical)
        levels = _levels(given.levels, vertical.coordinate, model)
        response = _response(at, part, given, levels, vertical.coordinate)
        keeps_a_priori = given.a_priori is not None and vertical.coordinate.kind != "depth"
        weights, above, below = _regridded(
            model, levels, response, given.has_layers, keeps_a_priori
        )

        # H(x) = Σ (w − g) x_a + Σ g x, where g is the response to each of the retrieval's levels.
        g, a_priori = response.sensitivity, response.a_priori
        unseen = above if keeps_a_priori else np.zeros(above.shape)
        constant = (response.weights - g * (1 - unseen)) * a_priori
        constant = (constant + g * (1 - unseen) * response.offset[:, None]).sum(axis=1)
        is_known = response.is_present.any(axis=1) & np.isfinite(constant + weights.sum(axis=1))
        beyond = above + below
        is_outside = ((beyond > 1 - 1e-9) | ~response.is_present).all(axis=1)
        if vertical.coordinate.kind == "level":  # of which it is not known where the top is
            is_outside |= beyond.any(axis=1)
        rejections = [
            *part.rejections,
            Rejection(rows[np.isnan(model.top)], Flag.MASKED_STATE),
            Rejection(rows[~is_known], Flag.NO_PREDICTION),
            Rejection(rows[is_outside], Flag.OUTSIDE_LEVELS),
        ]

        weights = np.where(is_known[:, None], weights, 0)
        size = np.abs(weights).sum(axis=1)
        numbers = np.broadcast_to(layer_numbers(field, [vertical.dim]), weights.shape)
        column = Interpolation(numbers, weights / np.where(size > 0, size, 1)[:, None])
        location = part.location._replace(kind="linear", layer=part.location.layer.times(column, 1))
        term = scaled(Read(field.name), size * response.scale, np.nan_to_num(constant))
        is_used = ~np.isin(rows, np.concatenate([one.rows for one in rejections]))
        notes = [*response.notes, *_notes(above[is_used], below[is_used], keeps_a_priori)]
        if not (units_of(given.levels) and vertical.coordinate.units):
            notes.append(
                f"with the retrieval's levels in the units of {vertical.coordinate.name!r}"
            )
        return part._replace(
            location=location,
            rejections=rejections,
            combination=Combination(rows, term, {field.name: location}),
            groups=response.groups,
            columns=(*part.columns, *given.columns),
            notes=(*part.notes, *(f"{part.name}: {note}" for note in notes)),
        )

    def _arguments(self, obs: xr.Dataset, rows: np.ndarray) -> _Arguments:
        """Read the four arguments for some observations, and check that their shapes agree."""
        profiles, found, columns = profile_names(obs.variables), {}, []
        unused = [name for name in profiles if _A_PRIORI.search(str(name))]
        if self.a_priori is None and unused:
            raise ValueError(
                f"The observations have {unused[0]!r}, and Retrieval has no a priori. Pass "
                f"a_priori={unused[0]!r} or, if the kernel is to be used without it, a_priori=0."
            )
        for keyword, given in self.arguments().items():
            if isinstance(given, str):
                name = next((n for n in (f"{given}{WHOLE}", given) if n in profiles), None)
                if name is None:
                    raise ValueError(
                        f"{keyword}={given!r} is no column of the observations on 'obs' and the "
                        f"retrieval's levels. {suggestion(given, profiles)}"
                    )
                given = obs[name]
                columns.append(name)
            if isinstance(given, xr.DataArray):
                found[keyword] = _for_rows(keyword, given, obs.sizes["obs"], rows)
        kernel = found["kernel"]
        if conversion(_units(kernel), "1") != (1.0, 0.0):
            raise ValueError(
                f"The kernel is in {units_of(kernel)!r}, and must be a pure number, which is 1 at "
                "a level that is seen fully. Divide it by each layer's thickness or weight."
            )
        count = kernel.shape[-1]
        for keyword, one in found.items():
            found[keyword] = one = _labelled_like(one, kernel)
            other = {"kernel": (count, count), "levels": (count + 1,)}.get(keyword)
            if one.shape[1:] not in ((count,), other):
                raise ValueError(
                    f"{keyword} lies on {dict(one.sizes)}, and the kernel has {count} levels. "
                    "Give each argument that many, or the levels one more for the edges of layers."
                )

        def optional(keyword: str, given: object) -> xr.Variable | None:
            if isinstance(given, Real):
                return xr.Variable(("obs", "level"), np.full((len(rows), count), float(given)))
            return None if given is None else found[keyword].variable

        a_priori, weights = optional("a_priori", self.a_priori), optional("weights", self.weights)
        return _Arguments(kernel.values, found["levels"], a_priori, weights, tuple(columns))


def _units(factors: xr.DataArray | xr.Variable) -> str | None:
    """Return the units of a kernel or of weights, unless they are a word for having none."""
    units = units_of(factors)
    return None if str(units).lower() in ("none", "n/a", "-") else units


def _for_rows(keyword: str, given: xr.DataArray, total: int, rows: np.ndarray) -> xr.DataArray:
    """Select some observations of an argument, which may count all or only those."""
    if "obs" not in given.dims:
        given = given.drop_vars("obs", errors="ignore").expand_dims(obs=len(rows))
    elif given.sizes["obs"] == total:
        given = given.isel(obs=rows)
    if given.sizes["obs"] != len(rows) or given.ndim < 2:
        raise ValueError(
            f"{keyword} lies on {dict(given.sizes)}, and there are {total} observations. Give it "
            "a row for each, and the retrieval's levels."
        )
    return masked(given.transpose("obs", ...).compute()).astype(float)


def _labelled_like(one: xr.DataArray, kernel: xr.DataArray) -> xr.DataArray:
    """Put an argument's levels in the kernel's order, if both have the same labels."""
    dim = one.dims[-1]
    ours, theirs = one.indexes.get(dim), kernel.indexes.get(dim)
    if ours is None or theirs is None or ours.equals(theirs) or len(ours) != len(theirs):
        return one
    if not (ours.is_unique and theirs.isin(ours).all()):
        raise ValueError(
            f"The arguments of Retrieval have different labels along {dim!r}. Label them alike."
        )
    return one.sel({dim: theirs})


def _vertical(at: StateAtObservations, field: Field, levels: xr.DataArray) -> Vertical:
    """Choose the variable's vertical coordinate that measures the same as a retrieval's levels."""
    theirs = Coordinate.of(levels.name, levels, "vertical")
    verticals = at.layout.verticals[field.name]
    if theirs.kind == "level" and not theirs.units:
        return verticals[0]
    for vertical in verticals:
        own = vertical.coordinate
        if own.kind == theirs.kind and len({own.datum, theirs.datum} - {None}) < 2:
            return vertical
    raise ValueError(
        f"The retrieval's levels are a {theirs.kind} in {theirs.units!r}, and {field.name!r} has "
        f"only {listed(v.coordinate.name for v in verticals)}, which do not measure the same. Give "
        "the state such a coordinate, with its units."
    )


def _downward(coordinate: Coordinate, comparable: np.ndarray) -> np.ndarray:
    return comparable if coordinate.kind in ("pressure", "level") else -comparable


def _model_levels(at: StateAtObservations, location: Location, vertical: Vertical) -> ModelLevels:
    """Find the model's levels at each observation, without those on which it has no value."""
    field, own, dims = location.field, vertical.coordinate, [vertical.dim]
    in_log, bounds = own.kind == "pressure", None
    if vertical.varies_by_column:
        positions = level_positions(at.layout, field, vertical)
        z = read_columns(positions, location, dims, in_log)[..., 0]
    else:
        z = own.comparable(vertical.values.values)
        bounds = next((axis.bounds for axis in field.axes if axis.coordinate == own), None)
    first = read_columns(at.layout.arrays(at.state)[field.name][:1], location, dims)[..., 0]
    return ModelLevels(
        np.where(np.isnan(first), np.nan, _downward(own, z)),
        None if bounds is None else _downward(own, own.comparable(bounds)),
        in_log,
    )


def _levels(given: xr.DataArray, own: Coordinate, model: ModelLevels) -> np.ndarray:
    """Put a retrieval's levels in the model's terms. Without units on both sides, they must fit."""
    levels = _downward(own, own.comparable(own.convert(given.name, given.variable)))
    if not (units_of(given) and own.units) and own.kind != "level":
        ours, theirs = (
            np.nanmax(np.abs(z), initial=0) for z in ([model.top, model.bottom], levels)
        )
        if ours and theirs and not 1 / _OTHER_UNITS < theirs / ours < _OTHER_UNITS:
            raise ValueError(
                f"The retrieval's levels reach {theirs / ours:.2g} times as far as the state's "
                f"{own.name!r}, and not both have units. Set their units attributes."
            )
    return levels


class _Response(NamedTuple):
    """How the observed values follow a profile, on (observation, level) and in their own units."""

    is_present: np.ndarray  # a retrieval lacks the levels under its own ground, for example
    weights: np.ndarray
    sensitivity: np.ndarray  # the weights times the kernel
    a_priori: np.ndarray
    #: For each observation, what converts the state's values to the profile's units.
    scale: np.ndarray
    offset: np.ndarray
    groups: tuple[SameQuantity, ...]
    notes: list[str]


def _response(
    at: StateAtObservations, part: Located, given: _Arguments, levels: np.ndarray, own: Coordinate
) -> _Response:
    """Combine the kernel with the weights, and bring the a priori to the profile's units."""
    assert part.location is not None
    field, kernel, is_square = part.location.field, given.kernel, given.kernel.ndim == 3
    is_present = np.isfinite(levels[:, :-1] + levels[:, 1:] if given.has_layers else levels)
    has_kernel = np.isfinite(kernel.diagonal(axis1=1, axis2=2) if is_square else kernel)
    if given.weights is not None:  # a level that has a weight needs its kernel
        has_kernel |= np.nan_to_num(given.weights.values) != 0
    is_present &= has_kernel
    is_present &= np.diff(is_present, prepend=False).sum(axis=1, keepdims=True) <= 2  # no gaps

    picked = None if given.weights is not None else _own_level(at, part, given, levels, own)
    notes = ["through the averaging kernel" + ", as levels of a profile" * (picked is not None)]
    notes += ["with an a priori of 0"] * (given.a_priori is None)
    if picked is not None:
        weights, weight_units = picked, ""
        is_present &= (is_present & (picked == 1)).any(axis=1, keepdims=True)
    elif given.weights is not None:
        weights, weight_units = given.weights.values, _units(given.weights) or ""
    elif own.kind == "pressure":
        weights, weight_units = _thickness(levels, is_present, given.has_layers), None
    else:
        raise ValueError(
            f"The default weights of Retrieval go by pressure, and its levels are a {own.kind}. "
            "Give weights=, or the levels the units of a pressure."
        )
    weights, a_priori = np.where(is_present, weights, 0), np.zeros(is_present.shape)
    (scale, offset), groups = np.zeros((2, len(part.rows))), []
    for observed, rows in at.observations.quantities(part.rows):
        i, units = (
            np.searchsorted(part.rows, rows),
            RetrievalUnits.of(field.quantity, observed, weight_units),
        )
        if weight_units is None:
            total = weights[i].sum(axis=1, keepdims=True)
            weights[i] *= units.per_pascal if units.is_amount else 1 / np.where(total, total, 1)
        if given.a_priori is not None:
            stated = units_of(given.a_priori)
            a_priori[i] = units.a_priori(given.a_priori.values[i], stated, weights[i])
        weights[i] *= units.factor
        found = convert(field.quantity, units.profile, f"The values of {field.name!r}")
        scale[i], offset[i] = found.scale, found.offset + found.scale * field.offset
        assumes_units = bool(observed.units) != bool(field.units)
        unchanged = Conversion(note=found.note)
        groups.append(
            SameQuantity(part.name, rows, unchanged, None, units.observed, None, assumes_units)
        )

    if is_square:
        kernel = np.einsum("oi,oij->oj", weights, np.where(weights[..., None] != 0, kernel, 0))
    elif picked is None:
        kernel = weights * kernel
    sensitivity, a_priori = (np.where(is_present, one, 0) for one in (kernel, a_priori))
    return _Response(
        is_present, weights, sensitivity, a_priori, scale, offset, tuple(groups), notes
    )


def _thickness(levels: np.ndarray, is_present: np.ndarray, has_layers: bool) -> np.ndarray:
    """Return the pressure that each layer spans, or each level stands for."""
    if has_layers:
        return np.abs(np.diff(levels))
    steps = np.nan_to_num(np.abs(np.diff(np.where(is_present, levels, np.nan))))
    halves = np.pad(steps, [(0, 0), (1, 1)]) / 2
    return np.where(steps.any(axis=1, keepdims=True), halves[:, :-1] + halves[:, 1:], np.nan)


def _own_level(
    at: StateAtObservations, part: Located, given: _Arguments, levels: np.ndarray, own: Coordinate
) -> np.ndarray | None:
    """Return weights that pick each observation's own level; None if they are whole columns.

    A kernel that is not square holds each level's own row, if several levels share a place.
    """
    rows, xyz, is_square = part.rows, part.horizontal.xyz, given.kernel.ndim == 3
    position = at.observations.position(own)
    if position is None or np.isnan(position[rows]).all():
        if is_square and is_profile(at, rows.astype(float), rows, xyz, 0):
            raise ValueError(
                f"The kernel is square, and the observations do not say which level of their "
                f"profile each is. Give them {own.name!r} or, if each is a column, pass weights=."
            )
        return None
    z = _downward(own, own.comparable(position[rows]))
    if not (is_square or is_profile(at, z, rows, xyz, 0)):
        return None
    distance = levels - z[:, None]
    if given.has_layers:
        holds = distance[:, :-1] * distance[:, 1:] <= 0
        distance = (distance[:, :-1] + distance[:, 1:]) / 2
    else:
        holds = np.abs(distance) <= 1e-4 * np.abs(levels)
    if not holds.any():
        raise ValueError(
            f"The observations are taken for levels of profiles, and their {own.name!r} is none of "
            "the retrieval's levels. Correct it or, if each is a column, pass weights=."
        )
    nearest = np.where(holds, np.abs(distance), np.inf).argmin(axis=1)
    return np.asarray(np.eye(holds.shape[1])[nearest] * holds)


def _regridded(
    model: ModelLevels,
    levels: np.ndarray,
    response: _Response,
    has_layers: bool,
    keeps_a_priori: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights of the model's levels, and each level's shares above and below them."""
    above, below = np.zeros((2, *response.sensitivity.shape))
    total: np.ndarray = np.zeros((len(levels), 1))
    for k, is_present in enumerate(response.is_present.T):
        found = model.between(*levels[:, k : k + 2].T) if has_layers else model.at(levels[:, k])
        above[is_present, k], below[is_present, k] = (
            found.above[is_present],
            found.below[is_present],
        )
        weights = np.where(is_present[:, None], found.weights, 0)
        total = total + response.sensitivity[:, k, None] * weights
    if not keeps_a_priori:
        total[np.arange(len(total)), model.top_level] += (response.sensitivity * above).sum(axis=1)
    return total, above, below


def _notes(above: np.ndarray, below: np.ndarray, keeps_a_priori: bool) -> list[str]:
    """Say how many retrievals reach beyond the model's levels, and what was taken there."""
    taken = "the a priori" if keeps_a_priori else "its value"
    sentences = {
        "below the model's lowest level, and take its value there": below,
        f"above the model's top level, and take {taken} there": above,
    }
    counts = {text: (share > 1e-6).any(axis=1).sum() for text, share in sentences.items()}
    return [f"{n} of {len(above)} retrievals reach {text}" for text, n in counts.items() if n]

"""The states and observations that a twin experiment keeps."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.analysis._fit import MOMENTS
from xda.analysis._learned import on_grid
from xda.cycling._loop import Cycle
from xda.cycling._nature import Moment
from xda.geometry._layout import Layout
from xda.inflation._base import Learned
from xda.observations._flags import Flag, flag_attributes

_COLUMNS = {"value": "observed value", "truth": "H of the truth", **MOMENTS}


@dataclass(frozen=True, eq=False, repr=False)
class TwinResult:
    """What `twin_experiment` returns with ``full_output=True``.

    Attributes
    ----------
    scores : Dataset
        What it returns otherwise.
    truth, prior, analysis : Dataset
        The states on ``cycle``. The prior is the forecast, before any inflation.
    observations : Dataset
        The columns of `Result.observations` on ``cycle`` and ``obs``, and ``truth``, the value
        without its noise.
    learned : Dataset
        What adaptive methods had learned at the end.
    """

    scores: xr.Dataset
    truth: xr.Dataset
    prior: xr.Dataset
    analysis: xr.Dataset
    observations: xr.Dataset
    learned: xr.Dataset

    def __repr__(self) -> str:
        means = [f"{n}: {v.values.mean():.3g}" for n, v in self.scores.items() if v.ndim == 1]
        title = f"{self.scores.attrs['xda_method']}, {self.scores.sizes['cycle']} cycles"
        return "\n".join([f"<xda.TwinResult: {title}>", *means])


class Record:
    """Room for some cycles. Those that a run does not reach stay NaN."""

    def __init__(self, cycles: range, layout: Layout, obs: xr.Dataset) -> None:
        self.cycles, self._layout, self._obs = cycles, layout, obs
        self._states = {
            kind: {
                name: np.full((len(cycles), size, *f.sizes.values()), np.nan, f.dtype)
                for name, f in layout.fields.items()
            }
            for kind, size in (
                ("truth", 1),
                ("prior", layout.members),
                ("analysis", layout.members),
            )
        }
        shape = len(cycles), obs.sizes["obs"]
        self._columns = {name: np.full(shape, np.nan) for name in _COLUMNS}
        self._flags = np.full(shape, Flag.MISSING_VALUE, np.int8)

    def add(self, cycle: Cycle, moment: Moment) -> None:
        """Keep one cycle."""
        i, fit = self.cycles.index(cycle.number), cycle.analysed.fit
        states = moment.truth, cycle.prior.arrays, cycle.progress.state.arrays
        for arrays, state in zip(self._states.values(), states, strict=True):
            for name, array in arrays.items():
                array[i] = state[name]
        self._columns["truth"][i], self._columns["value"][i] = moment.exact, moment.observed
        self._flags[i] = fit.flag
        for name in MOMENTS:
            if self._layout.members > 1 or name.endswith("mean"):
                self._columns[name][i] = getattr(fit, name)

    def result(self, scores: xr.Dataset, state: xr.Dataset, learned: Learned) -> TwinResult:
        """Label what was kept like a state, which has no time and may have no members."""
        member, states = self._layout.member, {}
        when = scores["time"].sel(cycle=list(self.cycles)).coords.variables
        for kind, arrays in self._states.items():
            variables = {}
            for name, array in arrays.items():
                like, dims = state.variables[name], self._layout.fields[name].sizes
                variable = xr.Variable(("cycle", member, *dims), array, like.attrs)
                if kind == "truth" or member not in like.dims:
                    variable = variable[:, 0]
                variables[name] = variable.transpose("cycle", *like.dims, missing_dims="ignore")
            states[kind] = on_coordinates(variables, state).assign_coords(when)
        obs = self._obs
        units = {key: value for key, value in obs["value"].attrs.items() if key == "units"}
        columns = {
            name: xr.Variable(("cycle", "obs"), values, {"long_name": _COLUMNS[name], **units})
            for name, values in self._columns.items()
        }
        columns["flag"] = xr.Variable(("cycle", "obs"), self._flags, flag_attributes())
        return TwinResult(
            scores,
            **states,
            observations=obs.assign(columns).assign_coords(when),
            learned=on_coordinates(learned, state),
        )


def on_coordinates(variables: Mapping[Hashable, xr.Variable], state: xr.Dataset) -> xr.Dataset:
    """Make a Dataset, with those of a state's coordinates that fit it, also the scalar ones."""
    scalars = {name: one for name, one in state.coords.variables.items() if not one.dims}
    return on_grid(variables, state).assign_coords(scalars if variables else {})

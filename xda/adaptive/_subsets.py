"""The subsets of pairs for which correlation error reduction keeps a distribution each."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from xda.geometry._layout import Layout
from xda.geometry._scales import Scales, horizontal_scales, in_scale_heights, vertical_scales
from xda.geometry._space import on_scale
from xda.kernels._correlations import centres
from xda.localization._localization import bind

if TYPE_CHECKING:
    from xda.adaptive._reduction import CorrelationErrorReduction

NAME = "correlation_distribution"
#: With ``initial="ensemble"``: the number of pairs that the fullest subset has learned from.
PAIRS = "correlation_pairs"
DIMS = ("target", "observed", "updated", "distance", "separation", "correlation")
_MOST_VALUES = 40_000_000


def _edges(scales: Scales | None, even: int, growth: float, longest: float = np.inf) -> np.ndarray:
    """Put edges halfway between multiples of the spacing, and after so many, ever wider apart."""
    if scales is None:
        return np.empty(0)
    edges, end = [scales.spacing / 2], min(scales.extent, longest)
    while edges[-1] < end:
        edges.append(edges[-1] + scales.spacing if len(edges) < even else edges[-1] * growth)
    return np.array(edges[:-1])


@dataclass(frozen=True, eq=False)
class Subsets:
    """The kinds of pair on one state."""

    setting: "CorrelationErrorReduction"
    members: int
    names: list[str]  # of the variables, by number; all "any" if they are not told apart
    distances: np.ndarray  # the edges between bins
    separations: np.ndarray  # likewise; an infinite one sets off the pairs without a level
    in_log: bool
    unit: str | None

    @classmethod
    def of(
        cls, setting: "CorrelationErrorReduction", layout: Layout, names: list[Hashable]
    ) -> Self:
        """Choose the bins, from the state's geometry alone so that they hold for every cycle."""
        if layout.members < 3:
            raise ValueError(
                "CorrelationErrorReduction needs at least 3 members, and there are "
                f"{layout.members}. Use a taper."
            )
        reach = bind(setting.first_localization, layout, names, "support").reach
        scales = horizontal_scales(layout) if "horizontal" in setting.subsets else None
        if (
            "horizontal" in setting.subsets
            and layout.space is None
            and any(f.grid.size > 1 for f in layout.fields.values())
        ):
            raise ValueError(
                "CorrelationErrorReduction sorts pairs by distance, and the state has no "
                "horizontal coordinates. Name them with ds.da.identify, or leave 'horizontal' "
                "out of subsets=."
            )
        distances = _edges(scales, 21, 1.1, reach)
        if scales and setting.distances:
            longest = min(scales.extent, reach) * (1 - 1e-9)  # no edge falls on a grid point
            distances = np.linspace(0, longest, setting.distances + 1)[1:-1]
        levels = vertical_scales(layout) if "vertical" in setting.subsets else None
        separations = np.append(_edges(levels, 4, 1.6), [np.inf] if levels else [])
        labels = [str(name) if "variable" in setting.subsets else "any" for name in names]
        return cls(
            setting,
            layout.members,
            labels,
            distances,
            separations,
            in_scale_heights(layout),
            layout.space.unit if layout.space else None,
        )

    def level(self, z: np.ndarray) -> np.ndarray:
        """Return vertical positions on the scale of the separations."""
        return on_scale(z, self.in_log)

    def recall(
        self, previous: Mapping[Hashable, xr.Variable], observed: Sequence[int]
    ) -> dict[Hashable, xr.Variable]:
        """Return the distributions and their coordinates, with room for any new variables."""
        old = {dim: previous[dim].values.tolist() for dim in DIMS} if NAME in previous else {}
        labels: dict[str, list[str] | list[float]] = {
            "target": ["state", "observation"] if "target" in self.setting.subsets else ["any"],
            "observed": list(
                dict.fromkeys([*old.get("observed", []), *(self.names[i] for i in observed)])
            ),
            "updated": list(dict.fromkeys([*old.get("updated", []), *self.names])),
            "distance": [0.0, *self.distances],
            "separation": [0.0, *self.separations],
            "correlation": centres(self.setting.bins).tolist(),
        }
        shape = [len(labels[dim]) for dim in DIMS]
        if np.prod(shape) > _MOST_VALUES:
            raise ValueError(
                f"CorrelationErrorReduction would keep {np.prod(shape[:-1])} subsets of "
                f"{shape[-1]} bins; the limit is {_MOST_VALUES:.0g} values. Give fewer subsets=, "
                "distances= or bins=."
            )
        values = np.broadcast_to(self.setting.first_distribution, shape).copy()
        if old:
            for dim in ("target", "distance", "separation", "correlation"):
                if len(old[dim]) != len(labels[dim]) or (
                    dim != "target" and not np.allclose(old[dim], labels[dim])
                ):
                    raise ValueError(
                        f"previous= has other bins of {dim} ({len(old[dim])}) than this "
                        f"grid and these settings give ({len(labels[dim])}). Keep both the same, "
                        "or leave it out."
                    )
            values[:, : len(old["observed"]), : len(old["updated"])] = (
                previous[NAME].transpose(*DIMS).values
            )
        attrs = {"long_name": "probability of each interval of the true correlation", "units": "1"}
        attrs |= {"members": self.members, "r_crit": self.setting.r_crit}  # type: ignore[dict-item]
        variables: dict[Hashable, xr.Variable] = {NAME: xr.Variable(DIMS, values, attrs)}
        if PAIRS in previous:
            variables[PAIRS] = previous[PAIRS]
        elif not old and self.setting.initial == "ensemble":
            variables[PAIRS] = xr.Variable((), 0.0, {"long_name": "pairs in the fullest subset"})
        return variables | {
            dim: xr.Variable(dim, labels[dim], self._attributes(dim)) for dim in DIMS
        }

    def places(self, variables: Mapping[Hashable, xr.Variable], dim: str) -> np.ndarray:
        """Return where each variable, by number, lies along a dimension of what was recalled."""
        labels = variables[dim].values.tolist()
        return np.array([labels.index(name) if name in labels else 0 for name in self.names])

    def _attributes(self, dim: str) -> dict[str, str]:
        meanings = {
            "target": "what is updated",
            "observed": "observed variable",
            "updated": "updated variable",
            "distance": "least horizontal distance of the subset",
            "separation": "least vertical distance of the subset"
            + " in scale heights" * self.in_log
            + "; infinite where there is none",
            "correlation": "middle of the interval of correlation",
        }
        return {"long_name": meanings[dim]} | (
            {"units": self.unit} if dim == "distance" and self.unit else {}
        )

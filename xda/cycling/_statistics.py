"""How well each cycle fits its observations, and the signs of divergence in that."""

from collections import deque

import numpy as np
import xarray as xr

from xda.analysis._fit import Fit
from xda.observations._flags import SUSPECT, Flag

ADVICE = "Try more inflation, a shorter localization or more members."
_MEANINGS = {
    "members": "members whose forecasts succeeded",
    "observations_used": "observations used",
    "observations_rejected": "observations rejected",
    "prior_misfit": "root mean square of (y - prior mean) / error s.d.",
    "analysis_misfit": "root mean square of (y - analysis mean) / error s.d.",
    "prior_spread": "root mean square of prior spread / error s.d.",
    "analysis_spread": "root mean square of analysis spread / error s.d.",
    "innovation_ratio": "mean of squared innovation / (prior variance + error variance)",
}
_SIZES = ("prior_misfit", "analysis_misfit", "prior_spread", "analysis_spread")
# Outliers count in the ratio, or a filter that has drifted away and rejects everything would look
# well. Each observation's share is capped, so that a few gross errors raise no alarm.
_CAP = 25.0
# The alarm: this ratio, over this many cycles with at least this many observations between them.
_RATIO, _CYCLES, _OBSERVATIONS = 3.0, 10, 30


class Statistics:
    """A row of numbers for each cycle."""

    def __init__(self, cycles: int, members: int, done: xr.Dataset | None = None) -> None:
        self._columns = {
            name: np.zeros(cycles, np.int64) if "observations" in name else np.full(cycles, np.nan)
            for name in _MEANINGS
        }
        self._columns["members"] = np.full(cycles, members)
        for name, values in (done or {}).items():
            if name in self._columns:
                self._columns[str(name)][: len(values)] = values.values
        self._recent: deque[tuple[int, float, int]] = deque()

    def add(self, cycle: int, fit: Fit, members: int) -> None:
        """Summarise one cycle's fit."""
        used = fit.flag == Flag.USED
        count = int(np.count_nonzero(used))
        row: dict[str, float] = {
            "members": members,
            "observations_used": count,
            "observations_rejected": len(used) - count,
        }
        misfits = fit.value - fit.prior_mean, fit.value - fit.analysis_mean
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (
                np.array([*misfits, fit.prior_spread, fit.analysis_spread]) / fit.error_std
            ) ** 2
            if count:
                row |= zip(_SIZES, np.sqrt(squares[:, used].sum(axis=1) / count), strict=True)
            ratios = (squares[0] / (squares[2] + 1))[used | np.isin(fit.flag, SUSPECT)]
        ratios = np.minimum(ratios[~np.isnan(ratios)], _CAP)
        if len(ratios):
            total = float(ratios.sum())
            row["innovation_ratio"] = total / len(ratios)
            self._recent.append((cycle, total, len(ratios)))
        for name, number in row.items():
            self._columns[name][cycle] = number

    @property
    def used(self) -> int:
        """The number of observations that all cycles have used."""
        return int(self._columns["observations_used"].sum())

    def divergence(self) -> str | None:
        """Say so if the latest innovations are much larger than the spread accounts for."""
        recent = self._recent
        count = sum(n for _, _, n in recent)
        while len(recent) > _CYCLES and count - recent[0][2] >= _OBSERVATIONS:
            count -= recent.popleft()[2]
        if len(recent) < _CYCLES or count < _OBSERVATIONS:
            return None
        ratio = sum(total for _, total, _ in recent) / count
        if ratio <= _RATIO:
            return None
        return (
            f"The filter may have diverged: in cycles {recent[0][0]} to {recent[-1][0]} the "
            f"squared innovations were {ratio:.1f} times what the spread and the observation "
            "errors explain."
        )

    def dataset(self, times: xr.Variable) -> xr.Dataset:
        """Label the first cycles, one for each time."""
        count = len(times)
        variables = {
            name: ("cycle", values[:count].copy(), {"long_name": _MEANINGS[name], "units": "1"})
            for name, values in self._columns.items()
        }
        return xr.Dataset(variables, {"cycle": np.arange(count), "time": times})

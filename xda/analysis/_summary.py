"""Is an analysis sound? Its fit to each type of observation, and a sentence where that is off."""

import json
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Attributes, is_lazy
from xda._messages import aligned_cells
from xda.analysis._worst import strays, worst
from xda.observations._flags import Flag, tally
from xda.observations._join import NOTES, SET

BIAS = "bias that was subtracted from the value"
_FEWEST = 10  # observations, from which a mean over them is judged
_MOST_TYPES = 200  # beyond which a column such as a station's name does not make types
#: These reasons for a rejection are usual in any number.
_HARMLESS = (Flag.USED, Flag.MISSING_VALUE, Flag.OUTSIDE_TIME)


def bias_of(obs: xr.Dataset) -> np.ndarray | None:
    """Return the bias that an analysis subtracted from its observations, if it did."""
    column = obs.variables.get("bias")
    return column.values if column is not None and column.attrs.get("long_name") == BIAS else None


def corrected_values(obs: xr.Dataset) -> np.ndarray:
    """Return the observed values as the analysis used them."""
    bias = bias_of(obs)
    return obs["value"].values if bias is None else obs["value"].values - bias


def as_call(recorded: object) -> str:
    """Show a setting that was recorded as JSON.

    >>> as_call([1.1, {"type": "RTPS", "weight": 0.8}])
    '[1.1, RTPS(weight=0.8)]'
    """
    if isinstance(recorded, list):
        return f"[{', '.join(map(as_call, recorded))}]"
    if not isinstance(recorded, dict):
        return "none" if recorded is None else str(recorded)
    if recorded.get("type") == "reference":
        return "given"
    if recorded.get("type") == "GaspariCohn" and recorded.get("support") is not None:
        return str(recorded["support"])  # which is what a plain length means
    if "type" not in recorded:
        return f"{{{', '.join(f'{key}: {as_call(value)}' for key, value in recorded.items())}}}"
    given = {k: v for k, v in recorded.items() if k != "type" and v is not None and v is not False}
    return f"{recorded['type']}({', '.join(f'{k}={as_call(v)}' for k, v in given.items())})"


def recorded_settings(attrs: Attributes) -> dict[str, str]:
    """Return the settings in an analysis's attributes as text, without those that are off."""
    settings = json.loads(str(attrs.get("xda_settings", "{}")))
    return {
        name: as_call(value)
        for name, value in settings.items()
        if name == "localization" or (value is not None and value is not False)
        if name != "calibration"  # which has a table of its own
    }


def recorded_notes(attrs: Attributes) -> list[str]:
    """Return what the readers and the analysis inferred, from an analysis's attributes."""
    notes = str(attrs.get(NOTES, "")).splitlines()
    notes += [f"{one}." for one in str(attrs.get("xda_conversions", "")).split("; ") if one]
    notes += str(attrs.get("xda_assumed", "")).splitlines()
    if size := attrs.get("xda_tempered_to"):
        notes.append(
            f"The weights had collapsed onto one member, and were tempered to an effective "
            f"ensemble size of {size:g}."
        )
    return notes


def types_of(obs: xr.Dataset, attrs: Attributes) -> pd.Series:
    """Name each observation's type: its variable and units, its set, and what settings go by."""
    size, settings = obs["flag"].size, json.loads(str(attrs.get("xda_settings", "{}")))
    grouped = [settings.get(name) for name in ("localization", "bias")]
    by = [np.atleast_1d(one.get("by", [])).tolist() for one in grouped if isinstance(one, dict)]
    columns: dict[Hashable, np.ndarray] = {}
    for name in dict.fromkeys(["variable", "units", *(n for names in by for n in names), SET]):
        if name in obs.variables:
            column = np.broadcast_to(obs[name].values, size).astype(str)
            if name in ("variable", "units") or 1 < len(pd.unique(column)) <= _MOST_TYPES:
                columns[name] = column
    if not size:
        return pd.Series([], dtype=object)
    codes, kinds = pd.MultiIndex.from_arrays(list(columns.values())).factorize()
    labels = []
    for kind in kinds:
        words = dict(zip(columns, kind, strict=True))
        variable, units = words.pop("variable"), words.pop("units", obs["value"].attrs.get("units"))
        others = [f"set {word}" if name == SET else word for name, word in words.items()]
        labels.append(", ".join([variable, *others]) + (f" [{units}]" if units else ""))
    return pd.Series(np.array(labels, object)[codes])


def number(value: float | str) -> str:
    """Write a count whole, and any other number to three digits. Text stays as it is."""
    if isinstance(value, str | int | np.integer):
        return str(value)
    return "-" if math.isnan(value) else f"{float(f'{value:.3g}'):g}"


@dataclass(frozen=True, eq=False)
class Summary:
    """How an analysis fits its observations. The tables have a row for each type."""

    counts: dict[str, int]  # by flag
    prior: pd.DataFrame
    analysis: pd.DataFrame | None  # None while the analysis is lazy
    calibration: pd.DataFrame  # what `analyze` has fitted, with a column for each observed field
    worst: dict[str, pd.DataFrame]  # single observations, by the title of their list
    remarks: list[str]
    notes: list[str]  # what was inferred, which calls for no action

    @classmethod
    def of(cls, obs: xr.Dataset, attrs: Attributes) -> Self:
        """Summarise `Result.observations`, without computing a lazy analysis."""
        flags, types = obs["flag"].values.astype(np.int8).ravel(), types_of(obs, attrs)
        used, value = flags == Flag.USED, corrected_values(obs)

        def mean(values: np.ndarray) -> pd.Series:
            return pd.Series(np.where(used, values, np.nan)).groupby(types, sort=False).mean()

        def fit(stage: str) -> dict[str, pd.Series]:
            misfit = value - obs[f"{stage}_mean"].values
            return {
                f"{stage} bias": mean(misfit),
                f"{stage} RMSE": mean(misfit**2) ** 0.5,
                f"{stage} spread": mean(obs[f"{stage}_spread"].values ** 2) ** 0.5,
            }

        with np.errstate(all="ignore"):  # rejected rows may hold anything
            variance = obs["error_std"].values.astype(float) ** 2
            innovation = value - obs["prior_mean"].values
            standardized = innovation / np.sqrt(variance + obs["prior_spread"].values ** 2)
            columns = fit("prior") | {
                "error_std": mean(variance) ** 0.5,
                "chi-square": mean(standardized**2),
            }
            analysis = None if is_lazy(obs["analysis_mean"].data) else pd.DataFrame(fit("analysis"))
        counts = pd.DataFrame({"used": used, "rejected": ~used}).groupby(types, sort=False).sum()
        prior, has_static = counts.assign(**columns), "static" in recorded_settings(attrs)
        whole = prior if analysis is None else prior.join(analysis)
        remarks = []
        for name, row in whole.iterrows():
            own = (types == name).to_numpy()
            found = [*_many_lost(flags[own])]
            if (own := own & used).any():
                found += _misfits(row, innovation[own], standardized[own], has_static)
            remarks += [f"{name}: {remark}" for remark in found]
        listed = worst(obs, types, value, standardized)
        fitted = pd.DataFrame(json.loads(str(attrs.get("xda_calibration", "{}"))))
        return cls(tally(flags), prior, analysis, fitted, listed, remarks, recorded_notes(attrs))

    @property
    def rejections(self) -> list[str]:
        """The number of observations that were rejected for each reason."""
        return [f"{n} {why.replace('_', ' ')}" for why, n in self.counts.items() if why != "used"]

    @property
    def tables(self) -> dict[str, list[list[str]]]:
        """The tables as text, by their titles. The first row of each has its headings."""
        frames = {"Fitted": self.calibration, "Observations minus the prior": self.prior}
        if self.analysis is not None:
            frames["Observations minus the analysis"] = self.analysis
        return {
            title: [["", *frame.columns]]
            + [[str(name), *map(number, row)] for name, *row in frame.itertuples()]
            for title, frame in (frames | self.worst).items()
            if len(frame)
        }

    def lines(self) -> list[str]:
        """Return the tables, the notes and the remarks as plain text."""
        lines = []
        for title, rows in self.tables.items():
            lines += [f"{title}:", *(f"  {line}" for line in aligned_cells(rows))]
        notes = ["Notes:", *(f"  {note}" for note in self.notes)] if self.notes else []
        return lines + notes + self.remarks


def _many_lost(flags: np.ndarray) -> Iterator[str]:
    """Say so if many observations of one type were rejected."""
    lost = flags[~np.isin(flags, _HARMLESS)]
    if len(lost) > np.count_nonzero(flags == Flag.USED) / 3:
        reason = Flag(int(np.bincount(lost).argmax())).meaning
        yield f"{len(lost)} of {len(flags)} observations were rejected, most of them as '{reason}'."


def _misfits(
    row: pd.Series, innovation: np.ndarray, standardized: np.ndarray, has_static: bool
) -> Iterator[str]:
    """Say what is off for one type. The limits are wide, as neighbours' errors are correlated."""
    # A few bad rows are no fault of the ensemble, so the others are judged without them.
    is_stray, count = strays(standardized), row["used"]
    chi_square, bias = np.mean(standardized[~is_stray] ** 2), np.mean(innovation[~is_stray])
    if row["chi-square"] > 2 * max(chi_square, 1) and not has_static:
        yield (
            f"{is_stray.sum()} of the {count:.0f} that were used lie much farther from the prior "
            "than the others. Check those that are listed as far from it."
        )
    expected, noise = math.hypot(row["prior spread"], row["error_std"]), 3 * math.sqrt(2 / count)
    if has_static:  # whose variance is in neither the spread nor the chi-square
        expected, chi_square = row["prior RMSE"], max(min(chi_square, 1), 0)
    is_biased = count >= _FEWEST and abs(bias) > max(0.75, 3 / math.sqrt(count)) * expected
    if is_biased:
        yield (
            f"The observations have a bias: on average they are {abs(bias):.3g} "
            f"{'above' if bias > 0 else 'below'} the prior. Check their units and heights, or "
            "correct them with bias=."
        )
    # A bias that explains the large innovations has been reported already.
    if chi_square - is_biased * (bias / expected) ** 2 > max(2, 1 + 2 * noise):
        yield (
            f"The innovations are {math.sqrt(chi_square):.1f} times as large as the spread and the "
            "errors explain. The ensemble has too little spread, or error_std is too small."
        )
    elif chi_square < min(0.5, 1 - noise):
        yield (
            f"The innovations are only {math.sqrt(chi_square):.2f} of what the spread and the "
            "errors imply. The ensemble has too much spread, or error_std is too large."
        )
    elif row["prior spread"] < 0.1 * row["error_std"] and not has_static:
        yield "The spread is under a tenth of error_std, so these observations change little."
    if row.get("analysis RMSE", np.nan) > (1.05 + noise / 4) * row["prior RMSE"]:
        yield "The analysis fits these observations worse than the prior. Check the localization."

"""What the innovations and residuals say about an analysis, without a truth."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xda._arrays import Array, Attributes, is_lazy
from xda._messages import listed
from xda._settings import choice, switch
from xda.analysis._result import Result
from xda.analysis._summary import bias_of, corrected_values
from xda.observations._errors import check_correlation, error_correlation, matrix_power
from xda.observations._flags import Flag
from xda.observations._observations import Observations
from xda.quantities._conversion import convert

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Results = Result | xr.Dataset | Iterable[Result | xr.Dataset]

STATISTICS = ("prior_mean", "prior_spread", "analysis_mean", "analysis_spread")


class UsedRows(NamedTuple):
    """Used observations of one variable, in one unit. The analysis's columns may be lazy."""

    innovation: Array  # y − H(x̄ᵇ)
    residual: Array  # y − H(x̄ᵃ)
    prior_spread: Array
    analysis_spread: Array
    error: Array
    weighted_residual: Array  # R⁻¹ times the residual, if asked for


def table_of(obs: xr.Dataset) -> Observations:
    """Read the observations in a filter's output, without computing its lazy statistics."""
    if "observed_variable" in obs.variables:  # from cross_validate
        obs = obs.drop_dims("variable", errors="ignore").drop_vars("variable", errors="ignore")
        obs = obs.rename(observed_variable="variable")
    if bias_of(obs) is not None:
        obs = obs.assign(value=obs["value"].copy(data=corrected_values(obs))).drop_vars("bias")
    return Observations(obs.drop_vars([*STATISTICS, "predicted"], errors="ignore"))


def _listed(results: Results) -> list[Result | xr.Dataset]:
    """Check the results, and list them with all their observations on ``obs``."""
    items: list[Result | xr.Dataset] = []
    is_one = isinstance(results, xr.Dataset | xr.DataArray | str)
    several: list[object] = (
        list(results) if isinstance(results, Iterable) and not is_one else [results]
    )
    for item in several or [None]:
        obs = item.observations if isinstance(item, Result) else item
        if not isinstance(obs, xr.Dataset) or not {"flag", *STATISTICS} <= set(obs.variables):
            raise TypeError(
                f"results holds {'nothing' if item is None else f'a {type(item).__name__}'} "
                f"without {listed(STATISTICS)}. Give what a filter returns with full_output=True, "
                "its .observations, or a list of those."
            )
        items += _on_obs(item if isinstance(item, Result) else obs)
    return items


def _on_obs(item: Result | xr.Dataset) -> list[Result | xr.Dataset]:
    """Bring observations that also lie on cycles, as a twin experiment's do, to ``obs`` alone."""
    if isinstance(item, Result) or set(item["flag"].dims) <= {"obs"}:
        return [item]
    if "error_correlation" in item.variables or "observed_variable" in item.variables:
        # Errors are correlated within a cycle only, so each stays a table of its own.
        dim = next(dim for dim in item["flag"].dims if dim != "obs")
        return [part for i in range(item.sizes[dim]) for part in _on_obs(item.isel({dim: i}))]
    sizes = dict(item["flag"].sizes)
    names = ("value", "error_std", "variable", "units", "flag", *STATISTICS)
    columns = {n: item.variables[n].set_dims(sizes) for n in names if n in item.variables}
    return [xr.Dataset({n: ("obs", c.data.reshape(-1), c.attrs) for n, c in columns.items()})]


def inverse_errors(
    table: Observations, rows: np.ndarray, error: np.ndarray, values: Array
) -> Array:
    """Return R⁻¹ times values, for some rows whose standard deviations are ``error``."""
    correlation = correlation_among(table, rows)
    if correlation is None:
        return values / error**2
    inverse = matrix_power(correlation, -1)
    if is_lazy(values):
        import dask.array

        whole = dask.array.rechunk(values / error, -1)
        return whole.map_blocks(inverse.dot, meta=np.empty(0)) / error
    return inverse @ (values / error) / error


def correlation_among(table: Observations, rows: np.ndarray) -> "csr_array | None":
    """Return the error correlation of some rows, or None if they are independent."""
    correlation = error_correlation(table)
    if correlation is None or not len(rows):
        return None
    correlation = correlation[rows][:, rows]
    check_correlation(correlation, rows)
    return correlation if correlation.nnz > len(rows) else None


def scales_to(table: Observations, units: dict[str, str]) -> np.ndarray:
    """Return the factors to each variable's one unit, and add to ``units`` those first seen."""
    scale = np.ones(table.size)
    for number, name in enumerate(table.variables):
        for quantity, rows in table.quantities(np.flatnonzero(table.variable == number)):
            unit = quantity.units or ""
            common = units.setdefault(name, unit)
            if not np.isfinite(table.value[rows]).any():
                continue
            if bool(unit) != bool(common):
                raise ValueError(
                    f"Observations of {name!r} have units={common!r} and units={unit!r}, which "
                    "cannot be averaged together. State the units of every row."
                )
            what, target = f"Observations of {name!r}", quantity.with_units(common or None)
            scale[rows] = np.abs(convert(quantity, target, what, table.value[rows]).scale)
    return scale


def _fits(
    obs: xr.Dataset, units: dict[str, str], weigh: bool
) -> Iterator[tuple[str, int, UsedRows]]:
    """Yield each variable's name, its number of rows, and the fit of those used."""
    table = table_of(obs)
    rows = np.flatnonzero(table.column("flag").values == Flag.USED)
    scale = scales_to(table, units)[rows]
    prior, before, analysis, after = (obs[name].data.reshape(-1)[rows] for name in STATISTICS)
    value = table.value[rows]
    columns = [
        column * scale
        for column in (value - prior, value - analysis, before, after, table.error_std[rows])
    ]
    columns.append(inverse_errors(table, rows, columns[4], columns[1]) if weigh else columns[1])
    for code, name in enumerate(table.variables):
        own = np.flatnonzero(table.variable[rows] == code)
        yield name, int((table.variable == code).sum()), UsedRows(*(c[own] for c in columns))


def _summarise(
    results: Results, summary: Callable[[UsedRows], dict[str, Array]], weigh: bool = False
) -> xr.Dataset:
    """Pool the results, and tabulate a summary on ``variable``."""
    units: dict[str, str] = {}
    parts: dict[str, list[UsedRows]] = {}
    totals: dict[str, int] = {}
    for item in _listed(results):
        obs = item.observations if isinstance(item, Result) else item
        for name, total, fit in _fits(obs, units, weigh):
            parts.setdefault(name, []).append(fit)
            totals[name] = totals.get(name, 0) + total
    fits = [UsedRows(*map(np.concatenate, zip(*pieces, strict=True))) for pieces in parts.values()]
    counts = np.array([len(fit.error) for fit in fits], int)
    unknown = summary(UsedRows(*np.full((len(UsedRows._fields), 1), np.nan)))
    rows = [summary(fit) if len(fit.error) else unknown for fit in fits]
    columns = {"count": counts, "rejected": np.array([*totals.values()], int) - counts}
    columns |= {k: np.stack([row[k] for row in rows]) if rows else np.empty(0) for k in unknown}
    return xr.Dataset(
        {name: ("variable", column) for name, column in columns.items()},
        {"variable": list(parts), "units": ("variable", [units[name] for name in parts])},
    )


def _rms(values: Array) -> Array:
    return (values**2).mean() ** 0.5


def innovation_statistics(results: Results) -> xr.Dataset:
    """Summarise, by variable, how the prior and the analysis fit the observations that were used.

    With d = y − H(x̄), v the ensemble variance of H(x) and σ the error, ``chi_square`` is the mean
    of d²/(v + σ²) for the prior. It is near 1 if spread and errors are right (Dee 1995), and more
    if they are too small. v does not include a static covariance, and is NaN for a single state.

    Parameters
    ----------
    results : Result, Dataset, or a list of these
        A `Result`, its ``observations`` or part of them, or the output of `cross_validate`. A list
        is pooled, and so are the cycles of ``TwinResult.observations``.

    Returns
    -------
    Dataset
        On ``variable``: ``count`` and ``rejected``; for the prior and the analysis, ``*_bias`` (the
        mean of d), ``*_rmse`` and ``*_spread``; ``error_std``; ``expected_rmse``, the root mean of
        v + σ²; and ``chi_square``. The coordinate ``units`` has each variable's: those of its first
        row. What depends on a lazy analysis is lazy.

    Examples
    --------
    >>> import xda
    >>> prior = xr.DataArray([[-1.0], [0.0], [1.0]], {"x": [0]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> result = xda.ensrf(prior, obs, localization=None, full_output=True)
    >>> innovation_statistics(result)["chi_square"].values
    array([2.])
    """

    def summary(fit: UsedRows) -> dict[str, Array]:
        expected = fit.prior_spread**2 + fit.error**2
        return {
            "prior_bias": fit.innovation.mean(),
            "prior_rmse": _rms(fit.innovation),
            "prior_spread": _rms(fit.prior_spread),
            "analysis_bias": fit.residual.mean(),
            "analysis_rmse": _rms(fit.residual),
            "analysis_spread": _rms(fit.analysis_spread),
            "error_std": _rms(fit.error),
            "expected_rmse": expected.mean() ** 0.5,
            "chi_square": (fit.innovation**2 / expected).mean(),
        }

    return _summarise(results, summary)


def desroziers(results: Results, *, remove_bias: bool = False) -> xr.Dataset:
    """Estimate the observations' and the prior's error variances (Desroziers et al. 2005).

    With dᵇ = y − H(x̄ᵇ) and dᵃ = y − H(x̄ᵃ), the diagonal of R is estimated by the mean of dᵃdᵇ, and
    that of HPHᵀ by the mean of (dᵇ − dᵃ)dᵇ. Both are exact in expectation if the gain was optimal.
    Otherwise repeat the analysis with the estimate until it settles; this separates the two only
    as far as their correlations differ. A small sample can give a negative estimate.

    Parameters
    ----------
    results : Result, Dataset, or a list of these
        As in `innovation_statistics`. The observations must have been assimilated.
    remove_bias : bool
        Subtract each variable's mean of dᵇ and of dᵃ first.

    Returns
    -------
    Dataset
        On ``variable``: ``error_variance`` and ``prior_variance``, and what the filter took them to
        be, ``assumed_error_variance`` and ``ensemble_variance``, in the square of the coordinate
        ``units``; also ``count``. Lazy if the analysis is.

    Examples
    --------
    >>> import xda
    >>> prior = xr.DataArray([[-1.0], [0.0], [1.0]], {"x": [0]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> result = xda.ensrf(prior, obs, localization=None, full_output=True)
    >>> desroziers(result)["error_variance"].values.round(6)
    array([2.])
    """
    switch("remove_bias", remove_bias)

    def summary(fit: UsedRows) -> dict[str, Array]:
        before, after = (d - d.mean() if remove_bias else d for d in fit[:2])
        return {
            "error_variance": (after * before).mean(),
            "assumed_error_variance": (fit.error**2).mean(),
            "prior_variance": ((before - after) * before).mean(),
            "ensemble_variance": (fit.prior_spread**2).mean(),
        }

    return _summarise(_assimilated(results), summary).drop_vars("rejected")


def _assimilated(results: Results) -> list[Result | xr.Dataset]:
    """List the results, and check that their observations were assimilated and not withheld."""
    items = _listed(results)
    if any(isinstance(item, xr.Dataset) and "observed_variable" in item for item in items):
        raise ValueError(
            "results come from cross_validate, whose observations were withheld, and this needs "
            "ones that were assimilated. Give what a filter returns with full_output=True."
        )
    return items


def settings_of(result: Result) -> Attributes:
    """Return the keywords that an analysis recorded."""
    return json.loads(result.analysis.attrs.get("xda_settings", "{}"))


def breaks_gain(result: Result) -> str | None:
    """Name a setting under which the gain is not PᵃHᵀR⁻¹ with Pᵃ from the analysis ensemble."""
    settings = settings_of(result)
    if any(f'"{name}"' in json.dumps(settings.get("inflation")) for name in ("RTPS", "RTPP")):
        return "relaxation in inflation="
    return next((f"{k}=" for k in ("static", "quadratic") if settings.get(k)), None)


def degrees_of_freedom(results: Results, *, estimate: str = "spread") -> xr.DataArray:
    """Return the degrees of freedom for signal, tr(HK), by variable.

    Parameters
    ----------
    results : Result, Dataset, or a list of these
        As in `innovation_statistics`. A list is summed.
    estimate : "spread" or "residuals"
        ``"spread"`` sums the analysis variance of H(x) over the error variance (Liu et al. 2009).
        That is exact for a square-root filter without localization, and does not hold with
        correlated errors, relaxation or a static covariance. ``"residuals"`` is
        (dᵇ − dᵃ)ᵀR⁻¹dᵃ (Lupu et al. 2011), for any filter. It is noisy, and right on average if
        the covariances are.

    Returns
    -------
    DataArray
        On ``variable``, with the coordinate ``count``; lazy if the analysis is.

    Examples
    --------
    >>> import xda
    >>> prior = xr.DataArray([[-1.0], [0.0], [1.0]], {"x": [0]}, ("member", "x"), "u")
    >>> obs = xda.make_observations(variable="u", value=[2.0], error_std=1.0, x=[0])
    >>> result = xda.ensrf(prior, obs, localization=None, full_output=True)
    >>> degrees_of_freedom(result).values.round(6)
    array([0.5])
    """
    from_spread = choice("estimate", estimate, ("spread", "residuals")) == "spread"
    items = _assimilated(results)
    for item in items if from_spread else ():
        table = table_of(item.observations if isinstance(item, Result) else item)
        used = np.flatnonzero(table.column("flag").values == Flag.USED)
        reason = breaks_gain(item) if isinstance(item, Result) else None
        if reason or correlation_among(table, used) is not None:
            raise ValueError(
                f'estimate="spread" does not hold with {reason or "correlated errors"}. '
                'Use estimate="residuals".'
            )

    def summary(fit: UsedRows) -> dict[str, Array]:
        if from_spread:
            return {"total": ((fit.analysis_spread / fit.error) ** 2).sum()}
        return {"total": ((fit.innovation - fit.residual) * fit.weighted_residual).sum()}

    pooled = _summarise(items, summary, weigh=not from_spread).set_coords("count")
    total = pooled["total"].where(pooled["count"] > 0, 0).drop_vars("units")
    return total.rename("degrees_of_freedom")

"""Twin experiments over a grid of settings."""

import itertools
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Real

import xarray as xr

from xda._messages import listed, warn
from xda._progress import compute
from xda._settings import seed_from, switch
from xda.cycling._experiment import FAILURES, Design, Experiment, is_divergence
from xda.cycling._forecast import ModelLike
from xda.filters._calling import Method


def tune(
    model: ModelLike,
    over: Mapping[str, Iterable[object]],
    *,
    average: bool = True,
    progress: bool | None = None,
    **keywords: object,
) -> xr.Dataset:
    """Run a twin experiment for each combination of some settings, as one dask task each.

    All runs share one seed, and so one truth and one set of observations, unless ``seed`` is swept.

    Parameters
    ----------
    model : callable
        As in `twin_experiment`.
    over : mapping
        The values to try, by keyword of `twin_experiment` or of the filter: a list, or a mapping
        from labels to values.
    average : bool
        Average the scores over the cycles. If False, they keep the dimension ``cycle``.
    progress : bool, optional
        Whether to show a bar. By default it appears after two seconds.
    **keywords
        The other keywords of `twin_experiment`.

    Returns
    -------
    Dataset
        The scores and ``diverged``, with a dimension for each entry of ``over``. The average of a
        run that blew up is NaN. Select a method with ``.sel({"method": "enkf"})``, because
        ``sel`` has a keyword of that name.

    Examples
    --------
    >>> import xda
    >>> scores = xda.tune(
    ...     xda.models.Lorenz96(), {"localization": [2, 15], "inflation": [1.05, 1.5]},
    ...     method="ensrf", members=10, cycles=200, error_std=1.0, seed=0, progress=False,
    ... )
    >>> best = scores.isel(scores.analysis_rmse.argmin(...))
    >>> int(best.localization), float(best.inflation)
    (15, 1.05)
    """
    import dask

    switch("average", average)
    if not isinstance(over, Mapping) or not over:
        raise TypeError(
            f'over={over!r} will not do. Give a mapping such as {{"inflation": [1, 1.1]}}.'
        )
    axes = {name: _axis(name, values) for name, values in over.items()}
    if twice := [name for name in over if name in keywords or name == "model"]:
        raise ValueError(f"{twice[0]}= is given both in over= and by itself. Leave one out.")
    if "seed" not in over:
        keywords["seed"] = seed_from(keywords.get("seed"))
    designs = [
        _design(model, keywords | dict(zip(axes, values, strict=True)))
        for values in itertools.product(*(axis.values() for axis in axes.values()))
    ]
    tasks = [dask.delayed(partial(_perform, d, average), name=None, pure=False)() for d in designs]
    runs = compute(*tasks, progress=progress, description="Tuning")
    labels = itertools.product(*axes.values())
    failures = [(label, why) for label, (_, why) in zip(labels, runs, strict=True) if why]
    if failures:
        label, why = failures[0]
        first = ", ".join(f"{name}={value}" for name, value in zip(axes, label, strict=True))
        warn(f"{len(failures)} of {len(runs)} runs diverged; see 'diverged'. With {first}: {why}")
    parts = [scores for scores, _ in runs]
    for name, axis in reversed(axes.items()):
        parts = [
            _joined(parts[i : i + len(axis)], name, list(axis))
            for i in range(0, len(parts), len(axis))
        ]
    return parts[0]


def _axis(name: str, values: Iterable[object]) -> dict[object, object]:
    """Return the values to try by their labels, which are all numbers or all text."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"over[{name!r}]={values!r} will not do. Give a list of values to try.")
    if isinstance(values, Mapping):
        labels, values = list(values), list(values.values())
    else:
        labels = values = (
            values.values.tolist() if isinstance(values, xr.DataArray) else list(values)
        )
    if not all(isinstance(label, Real) for label in labels):
        labels = [getattr(label, "__name__", None) or str(label) for label in labels]
    if not labels or len(set(labels)) < len(labels) or any("\n" in str(x) for x in labels):
        raise ValueError(
            f"over[{name!r}] needs values with short, distinct names, and has "
            f"{listed([str(label)[:30] for label in labels])}. Give a mapping from "
            "labels to values."
        )
    return dict(zip(labels, values, strict=True))


def _design(model: ModelLike, keywords: dict[str, object]) -> Design:
    """Check one run's keywords, before any run starts."""
    if missing := [name for name in ("method", "members", "cycles") if name not in keywords]:
        raise TypeError(f"tune needs {missing[0]}=, by itself or in over=.")
    for name in {"full_output", "keep_every"} & set(keywords):
        raise TypeError(f"tune has no keyword {name}=. Use twin_experiment for one run's states.")
    own = {k: v for k, v in keywords.items() if k in Design.__dataclass_fields__}
    settings = {k: v for k, v in keywords.items() if k not in own}
    design = Design(model, settings=settings, **own)  # type: ignore[arg-type]
    Method(design.method, settings)
    return design


def _perform(design: Design, average: bool) -> tuple[xr.Dataset, str | None]:
    experiment = Experiment(design)
    try:
        divergence = experiment.perform(range(experiment.total))
    except FAILURES as error:
        if not is_divergence(error, 1):
            raise
        experiment.scores.forget(0)
        divergence = str(error)
    scores = experiment.dataset(bool(divergence))
    del scores.attrs["xda_diverged"]
    if average:
        scores = scores.mean("cycle", skipna=False, keep_attrs=True)
    return scores.assign(
        diverged=((), bool(divergence), {"long_name": "filter diverged"})
    ), divergence


def _joined(parts: list[xr.Dataset], name: str, labels: list[object]) -> xr.Dataset:
    joined = xr.concat(
        parts,
        name,
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        combine_attrs="drop_conflicts",
    )
    return joined.assign_coords({name: labels})

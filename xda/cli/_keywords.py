"""From the flags of ``xda analyze`` to a filter's keywords."""

import dataclasses
import inspect
import json
import os
import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import xarray as xr

from xda._messages import listed, suggestion
from xda._settings import from_json
from xda.adaptive._bias import BiasCorrection
from xda.adaptive._inflation import AdaptiveInflation
from xda.adaptive._innovations import AdditiveNoise, InnovationInflation
from xda.adaptive._reduction import CorrelationErrorReduction
from xda.analysis._result import open_result
from xda.cli._inputs import keywords_of
from xda.cli._parser import DEFAULT_METHOD, filter_flags
from xda.cli._terminal import CommandError, flag, naming_flags
from xda.cli._values import Makers, number_or_text, pairs, setting
from xda.covariance._make import parametric
from xda.filters._registry import FILTERS, FilterFunction, registered
from xda.inflation._base import RTPP, RTPS, Inflation
from xda.io.ensemble._open import open_ensemble
from xda.localization._localization import Localization, as_localization
from xda.localization._supports import Supports
from xda.localization._tapers import Boxcar, GaspariCohn, Gaussian
from xda.observations._footprint import Footprint
from xda.observations._operators import Linear, Nearest, StencilOperator, Weighted
from xda.observations._retrieval import Retrieval
from xda.observations._surface import Surface

_PARTS = {"vertical_localization": "vertical", "time_localization": "time"}


def flags_by_keyword() -> dict[str, str]:
    """Return the flag for each keyword that a filter's message may name."""
    names = [*filter_flags(), "method", "units", "variable", "error_std", "value"]
    return {name: flag(name) for name in names} | {"vertical": "--vertical-localization"}


def _by_name(*makers: Callable[..., object]) -> Makers:
    return {maker.__name__: maker for maker in makers}


_TAPERS = _by_name(GaspariCohn, Gaussian, Boxcar)
_LOCALIZATIONS = {
    **_TAPERS,
    **_by_name(Localization, CorrelationErrorReduction),
    "Supports": lambda path, variable=None: Localization(_field_in(path, variable)).horizontal,
}


def _field_in(path: str, variable: str | None) -> xr.DataArray:
    """Read a variable of a netCDF file, which need not be named if it is the only one."""
    with xr.open_dataset(path) as ds:
        if variable is None and len(ds.data_vars) != 1:
            found = listed(ds.data_vars)
            raise ValueError(f"{path} has the variables {found}. Name one: Supports({path}, NAME).")
        if variable is not None and variable not in ds.variables:
            raise ValueError(f"{path} has no {variable!r}. {suggestion(variable, ds.variables)}")
        return ds[variable or next(iter(ds.data_vars))].load()


def chosen_filter(options: Namespace) -> FilterFunction:
    """Look the method up, and refuse flags that it lacks or would ignore."""
    with naming_flags(flags_by_keyword()):
        function = registered(DEFAULT_METHOD if options.method is None else options.method)
    parameters = inspect.signature(function).parameters
    for name in filter_flags():
        keyword = "localization" if name in _PARTS else name
        if getattr(options, name) is not None and keyword not in parameters:
            others = [n for n, other in FILTERS.items() if keyword in keywords_of(other)]
            raise CommandError(
                f"{flag(name)} has no meaning for --method {function.__name__}. Leave it out, or "
                f"use one of {listed(others)}."
            )
        needed = name in parameters and parameters[name].default is inspect.Parameter.empty
        if needed and getattr(options, name) is None:
            raise CommandError(f"--method {function.__name__} needs {flag(name)}.")
    return function


def filter_keywords(options: Namespace, files: ExitStack) -> dict[str, object]:
    """Return the keywords whose flags were given. Files that they read lazily join ``files``."""
    readers: dict[str, Callable[..., object]] = {
        "localization": _localization,
        "vertical_localization": partial(setting, makers=_TAPERS),
        "time_localization": partial(setting, makers=_TAPERS),
        "inflation": partial(_inflation, files=files),
        "static": partial(_static, files=files),
        "operator": _operator,
        "time_window": _time_window,
        "bounds": _bounds,
        "transform": lambda texts: pairs(texts, "NAME=KIND"),
        "bias": _bias,
        "previous": _previous,
    }
    keywords: dict[str, object] = {}
    for name in filter_flags():
        if (given := getattr(options, name)) is not None:
            with naming_flags({"paths": "the path"}, flag(name)):
                keywords[name] = readers[name](given) if name in readers else given
    for name in _PARTS.keys() & keywords.keys():
        with naming_flags({_PARTS[name]: "the length"}, flag(name)):
            whole = keywords.get("localization", "auto")
            keywords["localization"] = _with_part(whole, _PARTS[name], keywords.pop(name))
    return keywords


def _localization(text: str) -> object:
    if re.match(r'\s*\{\s*"type"\s*:', text):  # as the attribute xda_settings records it
        return from_json(json.loads(text), "localization")
    value = setting(text, _LOCALIZATIONS)
    if isinstance(value, dict) and "type" in value:
        return value
    if isinstance(value, str) and value[:1].isalpha() and value != "auto":
        choices = ["auto", "none", *_LOCALIZATIONS]
        raise ValueError(f'{text!r} is no length such as "500 km". {suggestion(text, choices)}')
    return Localization(value) if isinstance(value, Supports | dict) else value


def _with_part(whole: object, part: str, taper: Any) -> Localization:
    if whole == "auto" or isinstance(whole, CorrelationErrorReduction):
        raise ValueError("It needs --localization as well, with a length, a taper or none.")
    localization = as_localization(whole)
    if getattr(localization, part) is not None:
        raise ValueError("--localization gives that too. Give it once.")
    return dataclasses.replace(localization, **{part: taper})


def _static(given: object, files: ExitStack) -> xr.Dataset:
    if isinstance(given, str) and given.endswith(")") and not os.path.exists(given):
        given = setting(given, {**_LOCALIZATIONS, "parametric": parametric})
    static = (
        given if isinstance(given, xr.Dataset) else files.enter_context(open_ensemble(str(given)))
    )
    if "xda_covariance" not in static.attrs:
        raise ValueError(f"{given!r} is no static covariance. Make one with xda.covariance.")
    return static


def _inflation(texts: list[str], files: ExitStack) -> object:
    def noise(static: object, *more: Any, **keywords: Any) -> AdditiveNoise:
        return AdditiveNoise(_static(static, files), *more, **keywords)

    kinds = {**_by_name(RTPS, RTPP, AdaptiveInflation, InnovationInflation), "AdditiveNoise": noise}
    steps = [setting(text, {**kinds, **_LOCALIZATIONS, "parametric": parametric}) for text in texts]
    for text, step in zip(texts, steps, strict=True):
        is_step = step == "auto" or isinstance(step, int | float | Inflation | None)
        if isinstance(step, bool) or not is_step:
            raise ValueError(
                f'{text!r} is no number, nor a kind such as "RTPS(0.8)". {suggestion(text, kinds)}'
            )
    return steps[0] if len(steps) == 1 else steps


def _operator(texts: list[str]) -> object:
    kinds = {
        **_by_name(Linear, Nearest, Surface, Footprint, Retrieval),
        "Weighted": lambda weights: Weighted(xr.load_dataarray(weights)),
    }

    def one(text: str) -> object:
        if not isinstance(operator := setting(text, kinds), StencilOperator):
            raise ValueError(f"{text!r} is not an operator. {suggestion(text, kinds)}")
        return operator

    if len(texts) == 1 and "=" not in texts[0].partition("(")[0]:
        return one(texts[0])
    return {name: one(text) for name, text in pairs(texts, "NAME=KIND").items()}


def _bias(text: str) -> object:
    """Read a call, or the name of the column that makes the groups."""
    value = setting(text, _by_name(BiasCorrection))
    return BiasCorrection(value) if isinstance(value, str) else value


def _time_window(texts: list[str]) -> object:
    if len(texts) > 2 or (len(texts) == 2 and texts[1].isalpha()):
        raise ValueError(f"Give START END, or one duration in quotes, not {' '.join(texts)}.")
    ends = tuple(map(number_or_text, texts))
    return ends if len(ends) == 2 else ends[0]


def _bounds(texts: list[str]) -> dict[str, tuple[float | str | None, ...]]:
    bounds = {}
    for name, text in pairs(texts, "NAME=LOW:HIGH").items():
        bounds[name] = tuple(number_or_text(end) if end else None for end in text.split(":"))
        if len(bounds[name]) != 2 or any(isinstance(end, str) for end in bounds[name]):
            raise ValueError(f"{text!r} is not LOW:HIGH. Write {name}=0:1, or {name}=0: for one.")
    return bounds


def _previous(path: str) -> xr.Dataset:
    try:
        result = open_result(path, chunks={})
    except ValueError as error:
        if "Result.to_netcdf" not in str(error):
            raise
        raise ValueError(f"{path} was not written by --result.") from error
    result.analysis.close()
    return result.learned

"""Turning a `Filter` class into a public function, and finding that function by its name."""

import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Literal, Protocol, cast, overload

from xda._arrays import Data
from xda._extensions import load_extensions
from xda._messages import listed, suggestion
from xda._settings import described_keywords
from xda.adaptive._automatic import AutomaticLocalization
from xda.adaptive._automatic_inflation import AutomaticInflation
from xda.analysis._analyse import analyse
from xda.analysis._filter import Filter
from xda.analysis._result import Analysis, Result
from xda.analysis._setup import ENSEMBLE_KEYWORDS, Options, Previous, Setup
from xda.observations._join import ObservationSets


class FilterFunction(Protocol):
    """The type of `xda.letkf` and the other filters. See each one's docstring for its keywords."""

    __name__: str

    @overload
    def __call__(
        self, ds: Analysis, obs: ObservationSets, *, full_output: Literal[True], **settings: object
    ) -> Result[Analysis]: ...
    @overload
    def __call__(
        self,
        ds: Analysis,
        obs: ObservationSets,
        *,
        full_output: Literal[False] = ...,
        **settings: object,
    ) -> Analysis: ...
    @overload
    def __call__(
        self, ds: Analysis, obs: ObservationSets, *, full_output: bool, **settings: object
    ) -> Analysis | Result[Analysis]: ...


#: The function of each filter, by name.
FILTERS: dict[str, FilterFunction] = {}
_CLASSES: dict[str, type[Filter]] = {}
_OTHER_NAMES = {"eakf": "ensrf"}

#: xda's own filters, whose names no other may take.
_OWN = {"chef", "denkf", "enkf", "ensrf", "letkf", "lnetf", "oi", "qceff"}
_OWN |= {"analyze", "hybrid_3dvar", "hybrid_etkf"}

#: The type and the description of each argument that all filters have.
SHARED_KEYWORDS = {
    "ds": ("Dataset or DataArray", "    The prior, numpy- or dask-backed. It is not modified."),
    "obs": (
        "Dataset or list of them",
        "    Observations, from `make_observations` or `open_observations`. Several sets may\n"
        "    differ in their positions, units and error correlations. They are independent.",
    ),
    **described_keywords(Options),
    "full_output": ("bool", "    Return a `Result` rather than the analysis alone."),
    "previous": (
        "Result or Dataset, optional",
        "    The last `Result`, or its ``learned``, from which adaptive methods continue.",
    ),
}
_RETURNS = """Returns
-------
Dataset, DataArray or Result
    The analysis, like the prior and lazy if that was, with its provenance in the attributes."""


def register_filter(method: type[Filter]) -> FilterFunction:
    """Make a filter's function, which then also works by its name wherever xda takes a method.

    Parameters
    ----------
    method : subclass of Filter
        Its fields become keywords, beside those that all filters share. In its docstring,
        ``{shared}`` and ``{returns}`` are replaced by their description.

    Returns
    -------
    function
        ``function(ds, obs, **keywords)``. It is also the method ``ds.da.<name>``.
    """
    name = _checked_name(method)
    signature = _signature(method)

    def function(ds: Data, obs: ObservationSets, **settings: object) -> Data | Result:
        full_output = cast("bool", settings.get("full_output", False))
        return analyse(_setup(method, signature.parameters, settings), ds, obs, full_output)

    shared = "\n".join(
        f"{keyword} : {kind}\n{text}"
        for keyword, (kind, text) in SHARED_KEYWORDS.items()
        if keyword in signature.parameters
    )
    text = inspect.cleandoc(method.__doc__ or "")
    function.__doc__ = text.replace("{shared}", shared).replace("{returns}", _RETURNS)
    function.__name__ = function.__qualname__ = name
    function.__module__ = method.__module__
    function.__signature__ = signature  # type: ignore[attr-defined]
    FILTERS[name], _CLASSES[name] = cast("FilterFunction", function), method
    return FILTERS[name]


def _checked_name(method: type[Filter]) -> str:
    if not (isinstance(method, type) and issubclass(method, Filter)):
        raise TypeError(f"{method!r} is not a filter. Give a subclass of xda.extend.Filter.")
    name = getattr(method, "name", None)
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f'{method.__name__} has no usable name. Add a line such as name = "mine".')
    if "__dataclass_fields__" not in vars(method):  # or its fields would be ignored in silence
        dataclasses.dataclass(frozen=True)(method)
    if _OTHER_NAMES.get(name, name) in _OWN & FILTERS.keys():
        raise ValueError(f"xda has a filter called {name!r}. Give yours another name.")
    if clash := [
        field.name for field in dataclasses.fields(method) if field.name in SHARED_KEYWORDS
    ]:
        raise ValueError(f"All filters have the keyword {clash[0]}=. Give yours another name.")
    return name


def _signature(method: type[Filter]) -> inspect.Signature:
    """List the prior, the observations, a filter's own keywords and then the shared ones."""
    parameter = inspect.Parameter
    own = [
        p for name, p in inspect.signature(method).parameters.items() if not name.startswith("_")
    ]
    shared = [
        p.replace(default="auto") if name == "localization" else p
        for name, p in inspect.signature(Options).parameters.items()
    ]
    shared += [
        parameter("full_output", parameter.KEYWORD_ONLY, default=False, annotation=bool),
        parameter("previous", parameter.KEYWORD_ONLY, default=None, annotation=Previous),
    ]
    shared = [p for p in shared if method.takes_ensemble or p.name not in ENSEMBLE_KEYWORDS]
    return inspect.Signature(
        [
            parameter("ds", parameter.POSITIONAL_OR_KEYWORD, annotation=Data),
            parameter("obs", parameter.POSITIONAL_OR_KEYWORD, annotation=ObservationSets),
            *(p.replace(kind=parameter.KEYWORD_ONLY) for p in own + shared),
        ]
    )


def _setup(
    method: type[Filter], parameters: Mapping[str, inspect.Parameter], given: Mapping[str, object]
) -> Setup:
    """Sort keywords into a filter's own and the shared ones, and add the defaults."""
    keywords = {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    for keyword in (keyword for keyword in given if keyword not in keywords):
        raise _unknown(method.name, keyword, parameters)
    for keyword in (k for k, p in keywords.items() if p.default is p.empty and k not in given):
        fix = "Build it with xda.covariance." if keyword == "static" else "Give it."
        raise TypeError(f"{method.name} needs {keyword}=. {fix}")
    own = {key: value for key, value in given.items() if key not in SHARED_KEYWORDS}
    shared = {
        key: given.get(key, p.default) for key, p in keywords.items() if key in SHARED_KEYWORDS
    }
    previous, localization = shared.pop("previous", None), shared.get("localization")
    del shared["full_output"]
    if isinstance(localization, str) and localization == "auto":
        shared["localization"] = AutomaticLocalization()
    chosen = method(**own)
    if chosen.traits.estimates_errors and previous is not None and "inflation" not in given:
        shared["inflation"] = "auto"  # as in a run of `cycle`, which this continues
    if "inflation" in shared:
        shared["inflation"] = _with_automatic(shared["inflation"])
    return Setup(chosen, Options(**shared), previous)  # type: ignore[arg-type]


def _with_automatic(inflation: object) -> object:
    """Put the automatic inflation in the place of the word "auto"."""
    if isinstance(inflation, list | tuple):
        return [_with_automatic(step) for step in inflation]
    return AutomaticInflation() if isinstance(inflation, str) and inflation == "auto" else inflation


def _unknown(name: str, keyword: str, choices: Collection[str]) -> TypeError:
    others = [n for n, other in FILTERS.items() if keyword in inspect.signature(other).parameters]
    fix = (
        f"Leave it out, or use one of {listed(others)}." if others else suggestion(keyword, choices)
    )
    return TypeError(f"{name} has no keyword {keyword}=. {fix}")


def find(method: object) -> FilterFunction | None:
    """Return the registered filter that a name or a function is; None for any other function."""
    if callable(method) and not isinstance(method, type):
        # A method of the accessor, such as ds.da.letkf, stands for the function that it calls.
        function = getattr(method, "__wrapped__", None) if inspect.ismethod(method) else method
        return next((one for one in FILTERS.values() if one is function), None)
    name = _OTHER_NAMES.get(method, method) if isinstance(method, str) else None
    if name not in FILTERS:
        load_extensions()
    if name not in FILTERS:
        raise ValueError(
            f"method={method!r} is not one of xda's filters. {suggestion(method, FILTERS)}"
        )
    return FILTERS[name]


def configure(function: FilterFunction, settings: Mapping[str, object]) -> Setup:
    """Return the setup that a registered filter would run with, given some of its keywords."""
    return _setup(_CLASSES[function.__name__], inspect.signature(function).parameters, settings)


def registered(method: object) -> FilterFunction:
    """Return the registered filter that a name or a function is, and refuse any other function."""
    if (function := find(method)) is None:
        raise ValueError(
            f"method={method!r} is a function, but not a registered filter. Give a name such as "
            '"letkf", or make your filter with xda.extend.register_filter.'
        )
    return function

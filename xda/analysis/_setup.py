"""The settings of one analysis: a filter, and the keywords that all filters share."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._settings import Json, Setting, from_json, number, seed_from, switch, to_json
from xda._traits import Traits
from xda.analysis._anamorphosis import Anamorphoses
from xda.analysis._filter import Adaptive, AdaptiveBias, Filter, InflationKind
from xda.analysis._result import Result
from xda.analysis._transforms import TransformLike, checked_transforms, elementwise
from xda.geometry._layout import Layout
from xda.geometry._rules import analysed_variables
from xda.inflation._base import Inflation, InflationLike, as_steps
from xda.localization._localization import as_localization
from xda.localization._tapers import Taper
from xda.observations._derive import is_known
from xda.observations._operators import Operator, has_weights
from xda.observations._times import TimeWindow

LocalizationLike: TypeAlias = Setting | Adaptive | str | float | Mapping[str, object] | None
Names: TypeAlias = Hashable | Iterable[Hashable] | None
#: The keys are names of variables. A mapping's key type must match exactly, so it is left open.
Bounds: TypeAlias = Mapping[Any, tuple[float | None, float | None]] | None
Transforms: TypeAlias = Mapping[Any, TransformLike] | None
Limits: TypeAlias = dict[Hashable, tuple[np.floating, np.floating]]
Previous: TypeAlias = Result | xr.Dataset | None

#: The shared keywords that mean nothing for a single state.
ENSEMBLE_KEYWORDS = ("localization", "inflation", "quadratic")
#: What each of the plain keywords is, where it is given. Other settings declare that themselves.
_TRAITS = {
    "bounds": Traits(local=True),
    "transform": Traits(local=True),
    "outlier_threshold": Traits(local=True),
    "buddy_threshold": Traits(),
    "quadratic": Traits(local=True),
}


@dataclass(frozen=True)
class Options:
    """The keywords that filters share. Recorded settings are rebuilt, and a seed is drawn.

    Parameters
    ----------
    localization : "auto", None, length, taper or Localization
        A length such as ``"500 km"`` is where a Gaspari-Cohn taper reaches zero. ``"auto"``
        estimates it, and records the result in ``xda_settings``.
    inflation : float, "auto", inflation object, or a list of them, optional
        A number multiplies the prior perturbations (not the variance). ``"auto"`` learns a factor
        from earlier analyses, through ``previous=``. See also `RTPS`, `RTPP`, `AdaptiveInflation`,
        `AdditiveNoise` and `InnovationInflation`.
    operator : operator, callable or mapping, optional
        The observation operator H: one of `xda.operators`, a function
        ``(ensemble, obs) -> DataArray(obs, member)``, or a mapping of these by variable. The
        default is linear interpolation, moved to each station's elevation where that is known.
    update : str or list of str, optional
        The variables to change; by default all but those that the model's convention leaves alone.
    time_window : duration, (start, end) or "all", optional
        For a state at one time, the observations to use. A duration is the whole width, centred on
        that time, and leaves out its start. A pair includes both ends. Without it, the
        observations must lie within 6 hours of each other and of the state.
    bounds : mapping, optional
        (lower, upper) by variable, such as ``{"tp": (0, None)}``, to which the result is clipped.
        They replace the natural bounds of the variable's quantity, and ``(None, None)`` removes
        those. `qceff` takes them as the limits of its distributions instead.
    transform : mapping, optional
        By variable, ``"log"``, ``"logit"`` (between its ``bounds``) or a pair (function, inverse).
        The transformed variable is inflated and updated, and is what a static covariance describes.
        H and the observations stay physical.
    screen : bool
        Reject the values that are impossible for their quantity, and the gross errors: those that
        lie far from the prior, and that their neighbours do not confirm. It is an error if most
        values are absurd, as with a wrong unit. With False, every value is used.
    allow_empty : bool
        Return the prior if observations were given and none is usable. By default that is an error.
    outlier_threshold : float, optional
        Reject where the innovation exceeds this many sqrt(prior variance + error variance).
    buddy_threshold : float, optional
        Reject where the prediction from the prior and the neighbouring observations misses by this
        many of its own standard deviations.
    bias : BiasCorrection, optional
        Estimate the bias of groups of observations, and subtract it.
    quadratic : bool
        Also assimilate the squared innovations (Hodyss 2012), for skewed priors.
    seed : int, optional
        The seed of any random numbers. It is drawn if absent, and always recorded.
    """

    localization: LocalizationLike = None
    inflation: InflationLike = None
    operator: Operator = None
    update: Names = None
    time_window: TimeWindow = None
    bounds: Bounds = None
    transform: Transforms = None
    screen: bool = True
    allow_empty: bool = False
    outlier_threshold: float | None = None
    buddy_threshold: float | None = None
    bias: AdaptiveBias | None = None
    quadratic: bool = False
    seed: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        values: dict[str, object] = {
            name: from_json(getattr(self, name), name)
            for name in ("localization", "inflation", "operator", "bias")
        }
        if not isinstance(bias := values["bias"], AdaptiveBias | None):
            raise TypeError(f'bias={bias!r} will not do. Give xda.BiasCorrection(by="platform").')
        for name in ("localization", "inflation"):
            value = values[name]
            for one in value if isinstance(value, list | tuple) else [value]:
                _check_setting(name, one)
        values["seed"] = seed_from(self.seed)
        for name in ("screen", "allow_empty", "quadratic"):
            values[name] = switch(name, getattr(self, name))
        for name in ("outlier_threshold", "buddy_threshold"):
            if (threshold := getattr(self, name)) is not None:
                values[name] = number(name, threshold, above=True)
        values["transform"] = checked_transforms(self.transform)
        if not isinstance(self.bounds, Mapping | None):
            raise TypeError(
                f'bounds={self.bounds!r} will not do. Give a mapping such as {{"tp": (0, None)}}.'
            )
        if self.update is not None:
            values["update"] = _as_list(self.update)
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @cached_property
    def steps(self) -> tuple[Inflation, ...]:
        """The inflation, as a sequence of steps."""
        return as_steps(self.inflation)

    @property
    def inflation_kind(self) -> InflationKind:
        """Whether there is no inflation, one that learns, or one that is fixed."""
        if any(step.traits.learning for step in self.steps):
            return "adaptive"
        return "absent" if self.inflation is None else "held"

    def updated(self, layout: Layout) -> list[Hashable]:
        """Name the variables that the analysis changes."""
        return analysed_variables(layout, None if self.update is None else _as_list(self.update))

    def limits(self, layout: Layout) -> Limits:
        """Return the bounds in each variable's own precision, rounded inward."""
        limits = {}
        for name, pair in (self.bounds or {}).items():
            kind = layout.field(name, "bounds=").dtype.type
            if name not in self.updated(layout):
                raise ValueError(
                    f"bounds= on {name!r} would be ignored: it is not in update=. Add it there."
                )
            low, high = _interval(name, pair)
            limits[name] = (
                kind(low) if float(kind(low)) >= low else np.nextafter(kind(low), kind(np.inf)),
                kind(high)
                if float(kind(high)) <= high
                else np.nextafter(kind(high), -kind(np.inf)),
            )
        return limits

    def interval(self, name: Hashable, layout: Layout) -> tuple[float, float]:
        """Return the bounds of a quantity as the state would store them; infinite where absent."""
        low, high = _interval(name, (self.bounds or {}).get(name, (None, None)))
        kind = layout.fields[name].dtype.type if name in layout.fields else float
        return float(kind(low)), float(kind(high))


def _as_list(names: Names) -> list[Hashable]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _check_setting(keyword: str, value: object) -> None:
    """Catch the usual slips in a localization or an inflation."""
    if isinstance(value, type):
        raise TypeError(f"{keyword}={value.__name__} is a class. Write {value.__name__}().")
    if isinstance(value, Setting) and callable(value) and not isinstance(value, Taper):
        raise TypeError(
            f"{keyword}={value!r} is a subclass with a __call__ method, which xda would never "
            "call. Only a taper's is called. Remove the method."
        )
    if keyword == "inflation" and isinstance(value, Real) and 0 < float(value) < 0.5:
        raise ValueError(
            f"inflation={value} multiplies the perturbations, so it shrinks them. To add that "
            f"share, write inflation={1 + value:g}. To shrink them so far, give a list of factors "
            "of at least 0.5, such as inflation=[0.5, 0.5]."
        )


def _interval(name: Hashable, pair: object) -> tuple[float, float]:
    """Read the bounds of one variable, with infinity for None."""
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low, high = (
            far if end is None else end for end, far in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if isinstance(low, Real) and isinstance(high, Real) and low <= high:
            return float(low), float(high)
    raise ValueError(
        f"bounds={{{name!r}: {pair!r}}} will not do. Give (lower, upper); either may be None."
    )


@dataclass(frozen=True)
class Setup:
    """A filter with its own keywords, the shared ones, and what earlier analyses have learned."""

    filter: Filter
    options: Options
    previous: Previous = None

    def __post_init__(self) -> None:
        if self.options.quadratic and not self.filter.traits.quadratic:
            raise ValueError(
                f"quadratic=True adds the squared innovations, which {next(iter(self.traits))} "
                "cannot take. Leave it out."
            )

    @cached_property
    def adaptive(self) -> list[Adaptive]:
        """The settings that learn from the data, in the order of use."""
        settings = (self.options.localization, self.options.bias, *self.options.steps)
        return [one for one in settings if isinstance(one, Adaptive)]

    @cached_property
    def traits(self) -> dict[str, Traits]:
        """What the filter and each setting is, by the words in which it was given."""
        options, own = self.options, self.filter_keywords()
        changed = [
            f"{f.name}=" for f in fields(self.filter) if own.get(f.name, f.default) is not f.default
        ]
        declared = {" with ".join([self.filter.name, *changed]): self.filter.traits}
        given = options.localization
        localization = given if isinstance(given, Adaptive) else as_localization(given)
        declared[f"localization={given}"] = localization.traits
        declared |= {f"inflation={step}": step.traits for step in options.steps}
        if options.bias:
            declared["bias="] = options.bias.traits
        operator = options.operator
        operators = operator.values() if isinstance(operator, Mapping) else [operator]
        if has_weights(operator) or any(map(callable, operators)):
            declared["an operator with weights or a function"] = Traits()
        return declared | {f"{k}=": traits for k, traits in _TRAITS.items() if getattr(options, k)}

    @property
    def is_learning(self) -> bool:
        """Whether it carries anything to the next analysis."""
        return any(traits.learning for traits in self.traits.values())

    def check_observations(self, obs: xr.Dataset) -> None:
        """Check the settings against all the observations of a run, unless it continues another."""
        for one in self.adaptive if self.previous is None else ():
            one.check_observations(obs)

    def filter_keywords(self) -> dict[str, object]:
        """Return the filter's own keywords."""
        names = (field.name for field in fields(self.filter) if not field.name.startswith("_"))
        return {name: getattr(self.filter, name) for name in names}

    def with_options(self, **keywords: object) -> "Setup":
        """Change some of the shared keywords."""
        return replace(self, options=replace(self.options, **keywords))  # type: ignore[arg-type]

    def limits(self, layout: Layout, observed: Collection[str]) -> Limits:
        """Return the bounds to which the analysis is clipped."""
        if not self.filter.traits.keeps_bounds:
            return self.options.limits(layout)
        # These bounds describe distributions, which an observed quantity has too.
        operators = self.options.operator if isinstance(self.options.operator, Mapping) else ()
        for name in self.options.bounds or ():
            if observed and name not in (*observed, *operators) and not is_known(layout, str(name)):
                layout.field(name, "bounds=")  # raises if the name is misspelled
        return {}

    def anamorphoses(self, layout: Layout, observed: Iterable[Hashable] = ()) -> Anamorphoses:
        """Return the changes of variable, for the state and for any other observed quantities."""
        options, given = self.options, {}
        if self.filter.traits.keeps_bounds and any(step.traits.additive for step in options.steps):
            raise ValueError(
                f"inflation=AdditiveNoise has the variables' units, and {self.filter.name} "
                "inflates their ranks. Add the noise in the model, or use a factor, RTPS or "
                "AdaptiveInflation."
            )
        for name, kind in (options.transform or {}).items():
            dtype = layout.field(name, "transform=").dtype
            if name not in options.updated(layout):
                raise ValueError(
                    f"transform= on {name!r} would be ignored: it is not in update=. Add it there."
                )
            given[name] = elementwise(name, kind, dtype, options.interval(name, layout))
        bounds = {name: options.interval(name, layout) for name in (*layout.fields, *observed)}
        return self.filter.anamorphoses(given, bounds)

    def recorded(self) -> dict[str, Json]:
        """Describe all keywords for JSON, so that the analysis can be repeated."""
        shared = {field.name: getattr(self.options, field.name) for field in fields(self.options)}
        if not self.filter.takes_ensemble:
            shared = {key: value for key, value in shared.items() if key not in ENSEMBLE_KEYWORDS}
        return {key: to_json(value) for key, value in (self.filter_keywords() | shared).items()}

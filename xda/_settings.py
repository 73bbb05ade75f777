"""Settings as frozen dataclasses, and their way to JSON and back."""

import dataclasses
import inspect
import math
import re
import secrets
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import ClassVar, TypeAlias, TypeVar, cast

import numpy as np

T = TypeVar("T")
Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | None"

_TYPES: dict[str, type] = {}  # by the name under which each is recorded


class Setting:
    """Base of the objects that users pass as keywords."""

    #: The name under which the provenance records it.
    recorded_as: ClassVar[str]
    #: The word by which users ask for it, if they do not name its class.
    written_as: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        # A user's class must not be recorded as another that has the same name.
        name, count = cls.__name__, 1
        while _TYPES.setdefault(name, cls) is not cls:
            count += 1
            name = f"{cls.__name__} {count}"
        cls.recorded_as = name

    def arguments(self) -> dict[str, object]:
        """Return the arguments that rebuild this object."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    def _set(self, **values: object) -> None:
        """Store normalised fields, from ``__post_init__``."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        if self.written_as:
            return repr(self.written_as)
        shown = [
            f"{name}=<{type(value).__name__}>" if hasattr(value, "dims") else f"{name}={value!r}"
            for name, value in self.arguments().items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def to_json(value: object) -> Json:
    """Describe a setting by lists, dicts, text and numbers. Data and code get a reference."""
    if isinstance(value, Setting) and value.written_as:
        return value.written_as
    if isinstance(value, Setting):
        fields = getattr(value, "__dataclass_fields__", ())
        if any(not name.startswith("_") and name not in fields for name in vars(value)):
            # A subclass has attributes of its own, without which the record would mislead.
            return {"type": "reference", "to": value.recorded_as}
        given = {name: to_json(item) for name, item in value.arguments().items()}
        return {"type": value.recorded_as, **given}
    if hasattr(value, "dims"):
        from dask.base import tokenize

        return {"type": "reference", "to": f"{type(value).__name__} {tokenize(value)}"}
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    if isinstance(value, Real) and not isinstance(value, np.timedelta64):
        return int(value) if isinstance(value, Integral) else float(value)
    if callable(value):
        return {"type": "reference", "to": reference_to(value)}
    return str(value)


def reference_to(function: object) -> str:
    """Name a function, or the class of another object, with its module."""
    name = getattr(function, "__qualname__", type(function).__qualname__)
    return f"{getattr(function, '__module__', '')}.{name}"


def from_json(value: T, keyword: str) -> T:
    """Rebuild a setting that `to_json` described. One that is given as it is passes through."""
    return cast("T", _rebuilt(value, keyword))


def _rebuilt(value: object, keyword: str) -> object:
    if isinstance(value, list):
        return [_rebuilt(item, keyword) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value.get("type")
    if kind == "reference":
        raise ValueError(
            f"{keyword}= was recorded only by reference ({value['to']}). Pass it again."
        )
    items = {key: _rebuilt(item, keyword) for key, item in value.items()}
    if isinstance(kind, str) and kind in _TYPES:
        del items["type"]
        return _TYPES[kind](**items)
    return items


def number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, above: bool = False
) -> float:
    """Check a finite number in [low, high], or in (low, high] if it must be ``above``."""
    wanted = f"above {low:g}" if above else f"of at least {low:g}"
    wanted += f" and at most {high:g}" if high < math.inf else ""
    message = f"{name}={value!r} will not do. Give a number {wanted}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        raise ValueError(message)
    return result


def whole(name: str, value: object, low: int = 1) -> int:
    """Check a whole number of at least ``low``."""
    message = f"{name}={value!r} will not do. Give a whole number of at least {low}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < low:
        raise ValueError(message)
    return int(value)


def switch(name: str, value: object) -> bool:
    """Check True or False, so that the text "False" is not taken for true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} will not do. Give True or False.")
    return bool(value)


def choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    """Check one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} will not do. Give {' or '.join(map(repr, choices))}.")
    return value


def seed_from(given: object) -> int:
    """Check the keyword ``seed``, or draw one. Its 53 bits pass unharmed through any JSON."""
    return secrets.randbits(53) if given is None else whole("seed", given, 0)


def as_attribute(seed: int) -> int | str:
    """Return a seed in a form that netCDF can hold."""
    return seed if seed < 2**63 else str(seed)


def described_keywords(owner: object) -> dict[str, tuple[str, str]]:
    """Return the type and the description of each keyword in a numpydoc docstring."""
    entries = re.findall(r"(?m)^(\w+) : (.*)\n((?:    .*\n?)*)", inspect.getdoc(owner) or "")
    return {name: (kind, text.rstrip()) for name, kind, text in entries}

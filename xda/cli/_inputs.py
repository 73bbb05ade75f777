"""Open the prior and the observations as the flags say."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from typing import Any, cast

import xarray as xr

from xda._arrays import Attributes
from xda._messages import suggestion
from xda.cli._terminal import CommandError, flag, naming_flags
from xda.cli._values import listed_or_literal, number_or_text, pairs
from xda.geometry._roles import identify
from xda.io._remote import expand_url, is_url
from xda.io.ensemble._absent import check_expanded_glob
from xda.io.ensemble._gather import find_members
from xda.io.ensemble._open import open_ensemble
from xda.io.formats._open import open_observations
from xda.io.formats._sources import Keywords
from xda.io.tables._make import make_observations


def keywords_of(function: Callable[..., object]) -> list[str]:
    """Name a function's keyword-only parameters."""
    parameters = inspect.signature(function).parameters
    return [name for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY]


_OPENING = ("grid", "convention", "chunks")
_ROLES = keywords_of(identify)
_COLUMNS = ("variable", "value", "units", "error_std", "error_variance")
_POSITIONS = ("latitude", "longitude", "time", "x", "y", "depth", "height", "pressure")

#: How each keyword in a message is written on the command line.
OBSERVATION_FLAGS = {
    name: f"--observation-option {name}="
    for name in (*keywords_of(open_observations), *keywords_of(make_observations), *_POSITIONS)
} | {name: flag(name) for name in _COLUMNS}
_PRIOR_FLAGS = {name: flag(name) for name in _OPENING} | {
    name: f"--prior-option {name}=" for name in ("join", "engine", "filter_by_keys")
}


def _merged(keywords: Keywords, items: list[str] | None, name: str) -> Keywords:
    """Add the KEY=VALUE arguments of a flag to the keywords that have flags of their own."""
    with naming_flags({}, name):
        more = {key: listed_or_literal(text) for key, text in pairs(items, "KEY=VALUE").items()}
    for key in more.keys() & keywords.keys():
        raise CommandError(f"{key!r} is given by {flag(key)} and by {name}. Give it once.")
    return {**keywords, **more}


def open_prior(paths: list[str], options: Namespace, argument: str = "PRIOR") -> xr.Dataset:
    """Open an ensemble or a state lazily, with its roles marked."""
    with naming_flags({}, "--identify"):
        roles: dict[str, Any] = pairs(options.identify, "ROLE=NAME")
        for role, names in roles.items():
            if role not in _ROLES:
                raise ValueError(f"{role!r} is not a role. {suggestion(role, _ROLES)}")
            roles[role] = names.split(",") if "," in names else names
    keywords = {n: getattr(options, n) for n in _OPENING if getattr(options, n) is not None}
    if "=" in (options.chunks or ""):
        with naming_flags({}, "--chunks"):
            lengths = pairs(options.chunks.split(","), "DIM=N")
            if not all(n.isdecimal() and int(n) for n in lengths.values()):
                raise ValueError(f"{options.chunks!r} needs whole lengths of at least 1.")
            keywords["chunks"] = {dim: int(n) for dim, n in lengths.items()}
    with naming_flags(_PRIOR_FLAGS | {"paths": argument}):
        opened = open_ensemble(paths, **_merged(keywords, options.prior_option, "--prior-option"))
    try:
        with naming_flags({role: f"--identify {role}=" for role in _ROLES}):
            marked = identify(opened, **roles)
    except BaseException:
        opened.close()
        raise
    marked.set_close(opened.close)
    return marked


def prior_option(options: Namespace, key: str) -> object:
    """Return the value that --prior-option gives a keyword, or None."""
    return _merged({}, options.prior_option, "--prior-option").get(key)


def prior_files(options: Namespace) -> list[str]:
    """List the prior's files or URLs, once any job that was killed among them is undone."""
    if all(map(is_url, options.prior)):
        storage = cast("Attributes", prior_option(options, "storage_options"))
        return [url for entry in options.prior for url in expand_url(entry, storage)]
    with naming_flags({"paths": "PRIOR"}):
        found = find_members(options.prior)
        check_expanded_glob(options.prior)
    return [str(file) for files, _ in found for file in files]


def observation_keywords(options: Namespace) -> Keywords:
    """Return the keywords of `open_observations`."""
    keywords = {n: getattr(options, n) for n in _COLUMNS if getattr(options, n) is not None}
    for name in {"variable", "error_std", "error_variance"} & keywords.keys():
        read, items = str if name == "variable" else number_or_text, keywords[name]
        if len(items) == 1 and "=" not in items[0]:
            keywords[name] = read(items[0])
            continue
        with naming_flags({}, f"{flag(name)}, for several names"):
            keywords[name] = {key: read(text) for key, text in pairs(items, "NAME=VALUE").items()}
    keywords = dict(_merged(keywords, options.observation_option, "--observation-option"))
    if options.drop_duplicates and keywords.setdefault("duplicates", "drop") != "drop":
        raise CommandError(
            "--drop-duplicates contradicts --observation-option duplicates=. Give one."
        )
    return keywords


def read_observations(paths: list[str], keywords: Keywords) -> xr.Dataset:
    """Read one file of observations or several."""
    source = paths[0] if len(paths) == 1 else paths
    with naming_flags(OBSERVATION_FLAGS), open_observations(source, **keywords) as observations:
        return observations.compute()

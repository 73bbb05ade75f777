"""From a ``run.toml`` to the arguments of `xda.cycle`."""

import dataclasses
import datetime
import importlib.util
import pkgutil
import sys
import tomllib
from argparse import Namespace
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from xda._messages import suggestion
from xda.cli._keywords import filter_keywords
from xda.cli._parser import DEFAULT_METHOD, filter_flags
from xda.cli._terminal import CommandError
from xda.cycling._checkpoint import open_checkpoint
from xda.cycling._observation_files import ObservationFiles
from xda.cycling.folders._first import EnsembleFiles
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._run_folder import CHECKPOINT

#: A table of the file. Its values are checked by the functions that get them.
Table = dict[str, Any]

_TABLES = ("model", "cycle", "ensemble", "observations", "analysis")
_OPTIONAL = ("start", "folder", "min_members", "keep", "lag", "iterations", "seed", "time_window")
_NEEDED = {
    "model": ("command", "template", "restart"),
    "cycle": ("ensemble", "end", "interval", "observations"),
}


def read_tables(path: Path) -> dict[str, Table]:
    """Read the file, and check its keys."""
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise CommandError(f"{path} is not TOML: {error}. 'xda demo --cycle' writes one.") from None
    _check_keys(str(path), tables, _TABLES)
    tables = {name: tables.get(name, {}) for name in _TABLES}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise CommandError(f"{path}: {name} must be a table. Begin it with the line [{name}].")
    known = {
        "model": [field.name for field in dataclasses.fields(ExternalModel)],
        "cycle": [*_NEEDED["cycle"], *_OPTIONAL],
        "analysis": ["method", "lag", "iterations", *filter_flags()],
    }
    for name, keys in known.items():
        _check_keys(f"{path}: [{name}]", tables[name], keys)
        for key in (key for key in _NEEDED.get(name, ()) if key not in tables[name]):
            raise CommandError(f"{path}: [{name}] lacks {key}. Add it.")
    for key in tables["cycle"].keys() & tables["analysis"].keys():
        raise CommandError(f"{path} has {key} in [cycle] and in [analysis]. Give it once.")
    for name, key in (("model", "template"), ("cycle", "observations"), ("cycle", "folder")):
        if not isinstance(value := tables[name].get(key, ""), str):
            raise CommandError(f"{path}: {key} = {value!r} will not do. Give a path in quotes.")
    tables["cycle"].setdefault("folder", "run")
    return tables


def _check_keys(where: str, table: Mapping[str, object], known: Collection[str]) -> None:
    for key in (key for key in table if key not in known):
        raise CommandError(f"{where} has the unknown key {key!r}. {suggestion(key, known)}")


def cycle_arguments(tables: dict[str, Table], files: ExitStack) -> Table:
    """Return the arguments of `cycle`. The file's folder must be the working directory."""
    model, cycle, analysis = (dict(tables[name]) for name in ("model", "cycle", "analysis"))
    for name in model.keys() & {"read", "write"}:
        model[name] = _hook(name, model[name])
    for name in cycle.keys() & {"start", "end"}:
        cycle[name] = _time(cycle[name])
    paths = cycle["ensemble"] if isinstance(cycle["ensemble"], list) else [cycle["ensemble"]]
    return {
        "seed": 0,  # so that a file describes one result
        **cycle,
        "ensemble": EnsembleFiles(paths, tables["ensemble"]),
        "model": ExternalModel(**model),
        "observations": ObservationFiles(cycle["observations"], tables["observations"]),
        "method": analysis.pop("method", DEFAULT_METHOD),
        **_settings(analysis, files),
    }


def _time(value: object) -> object:
    """Take TOML's dates for UTC, unless they state an offset."""
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us") if isinstance(value, datetime.date) else value


def _settings(analysis: Table, files: ExitStack) -> Table:
    """Read text as the flags of ``xda analyze`` do. Other values are the filter's own."""
    flags, as_flags, own = filter_flags(), {}, {}
    for name, value in analysis.items():
        if name == "previous" and Path(str(value)).name == CHECKPOINT:
            own[name] = open_checkpoint(value).learned
        elif name in flags and (texts := _texts(value)) is not None:
            is_list = flags[name].kind in ("repeated", "several")
            if is_list or isinstance(value, str):
                as_flags[name] = texts if is_list else flags[name].type(value)
            else:
                own[name] = value
        elif name.endswith("_localization"):
            as_flags[name] = str(value)
        else:
            own[name] = value
    if "localization" in own and not isinstance(own["localization"], dict):
        as_flags["localization"] = str(own.pop("localization"))
    return own | filter_keywords(Namespace(**dict.fromkeys(flags) | as_flags), files)


def _texts(value: object) -> list[str] | None:
    """Return a value as a repeated flag would give it, if there is text in it."""
    items = (
        [*value.values()]
        if isinstance(value, dict)
        else value
        if isinstance(value, list)
        else [value]
    )
    if not any(isinstance(item, str) for item in items):
        return None
    return [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else [*map(str, items)]


def _hook(key: str, text: object) -> object:
    """Find the function that ``FILE.py:NAME`` or ``MODULE:NAME`` names."""
    place, colon, name = str(text).rpartition(":")
    if not (colon and place):
        raise CommandError(f'{key} = {text!r} names no function. Write "hooks.py:{key}".')
    if not place.endswith(".py"):
        return pkgutil.resolve_name(str(text))
    module = _module(Path(place).resolve())
    if not hasattr(module, name):
        names = [one for one, value in vars(module).items() if callable(value)]
        raise CommandError(f"{key} = {text!r}: {place} has no {name!r}. {suggestion(name, names)}")
    return getattr(module, name)


def _module(path: Path) -> ModuleType:
    """Run a file of hooks. It can import its neighbours, as a script can."""
    spec = importlib.util.spec_from_file_location(f"xda_hooks_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module

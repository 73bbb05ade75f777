"""The commands and their flags."""

import argparse
import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, NoReturn

from xda._extensions import load_extensions
from xda._settings import described_keywords
from xda._version import VERSION
from xda.cli._terminal import UsageError, flag
from xda.cli._values import literal
from xda.filters._registry import FILTERS


class Option(NamedTuple):
    """A flag: what its value looks like, its help, and how argparse reads it."""

    metavar: str | None
    help: str
    kind: Literal["once", "repeated", "several", "switch", "optional", "on or off"] = "once"
    type: Callable[[str], object] = str


#: The filter of ``xda analyze`` and ``xda cycle``, unless they are given another.
DEFAULT_METHOD = "analyze"

#: Flags by the library's keyword.
Flags = dict[str, Option]

_JOB: Flags = {
    "observations": Option("FILE", "in any format that xda reads", "several"),
    "output": Option("PATH", "netCDF, or Zarr if it ends in .zarr; {member} gives a file each"),
    "restarts": Option(
        "PATH",
        "copies of the members' own files with the analysis in them, where PATH has {member}; "
        "without PATH, the prior's files are replaced",
        "optional",
    ),
    "increments": Option("PATH", "the analysis minus the prior, written like --output"),
    "report": Option("FILE", "an HTML page with the fit to the observations, and pictures"),
    "result": Option(
        "FILE",
        "one netCDF file with the analysis, the flags and what was learned; or, if it ends "
        "in .csv, a table of the observations with their flags and fit",
    ),
}
PRIOR: Flags = {
    "grid": Option("FILE", "the model's files of positions, masks, levels and angles", "several"),
    "convention": Option("MODEL", "the model's name, if its files are not recognised"),
    "identify": Option(
        "ROLE=NAME",
        "name the member, latitude, longitude, vertical, time, mask, x or y",
        "repeated",
    ),
    "chunks": Option("SIZE", 'the size of a slab (default "64 MB"), or DIM=N[,DIM=N]'),
    "prior_option": Option("KEY=VALUE", "any other keyword of xda.open_ensemble", "repeated"),
}
OBSERVATIONS: Flags = {
    "variable": Option(
        "NAME",
        "the state variable observed, or a column of names; or THEIRS=OURS for each name",
        "repeated",
    ),
    "value": Option("COLUMN", "the column of observed values"),
    "units": Option("UNITS", "the units of the values, or a column of them"),
    "error_std": Option(
        "X", "the error's standard deviation: a number, a column, or NAME=X", "repeated"
    ),
    "error_variance": Option("X", "the error's variance, instead", "repeated"),
    "drop_duplicates": Option(
        None, "merge rows that share their variable, place, time and value", "switch"
    ),
    "observation_option": Option(
        "KEY=VALUE", "any other keyword of xda.open_observations", "repeated"
    ),
}
#: The filters' keywords that the command writes in a way of its own. All others need no entry.
_WRITTEN_AS: Flags = {
    "localization": Option(
        "LENGTH",
        'where the taper reaches zero, as in "500 km"; auto (the default); none; or a taper, as '
        'in "Gaussian(150 km)"; lengths by variable, as in "{sst: 100 km, temp: 400 km}"; or '
        'any "Localization(...)"',
    ),
    "vertical_localization": Option("LENGTH", 'as in "300 hPa" or "1.5 scale_heights"'),
    "time_localization": Option("DURATION", 'as in "12 h"'),
    "inflation": Option(
        "KIND",
        'a factor on the perturbations, auto, or a kind, as in "RTPS(0.8)"; repeat it for several',
        "repeated",
    ),
    "operator": Option(
        "[NAME=]KIND",
        'Linear, Nearest, Surface, "Footprint(25 km)", "Weighted(FILE)" or '
        '"Retrieval(KERNEL, LEVELS, A_PRIORI)", with the names of columns',
        "repeated",
    ),
    "update": Option("NAME", "the variables to change", "several"),
    "time_window": Option("WHEN", 'a duration, as in "6 h"; START END; or all', "several"),
    "bounds": Option("NAME=LOW:HIGH", "limits on a variable; either may be left out", "repeated"),
    "transform": Option("NAME=KIND", "update the log or the logit of a variable", "repeated"),
    "bias": Option(
        "KIND",
        'the column of the groups, or "BiasCorrection(platform, predictors=[angle], '
        'anchors=[buoy])"',
    ),
    "previous": Option("FILE", "the last --result, from which adaptive methods continue"),
    "static": Option("FILE", "a static covariance, from xda.covariance"),
}
_RUNNING: Flags = {
    "scheduler": Option(
        "WHERE",
        "threads (the default), synchronous, cluster (one on this machine), or the address of "
        "a dask scheduler",
    ),
    "workers": Option("N", "the number of threads, or of the cluster's processes", type=int),
    "progress": Option(
        None,
        "show a bar (default: on long work at a terminal)",
        "on or off",
    ),
}


def filter_flags() -> Flags:
    """Derive a flag from each keyword of the registered filters, those of other packages too."""
    taken = {"full_output", "method", "prior", *_JOB, *PRIOR, *OBSERVATIONS, *_RUNNING}
    flags = dict(_WRITTEN_AS)
    for function in FILTERS.values():
        described = described_keywords(function)
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name not in {*taken, *flags}:
                flags[name] = _derived(parameter, described.get(name, ("", ""))[1])
    return flags


def _derived(parameter: inspect.Parameter, description: str) -> Option:
    """Make a keyword's flag from its default and from the first sentence that describes it."""
    users = [n for n, f in FILTERS.items() if parameter.name in inspect.signature(f).parameters]
    text = re.split(r"\.(?: |$)", " ".join(description.replace("`", "").split()))[0]
    text = f"{', '.join(sorted(users))}: " * (2 * len(users) < len(FILTERS)) + text
    if parameter.default not in (None, parameter.empty):
        text += f" (default {parameter.default})"
    text = text.replace("%", "%%")  # which argparse would take for a format
    if isinstance(parameter.default, bool):
        return Option(None, text, "on or off")
    return Option("VALUE", text, type=literal)


class _Once(argparse.Action):
    """Store a value, and refuse a second, which argparse would let replace the first."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        name: str | None = None,
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{name} is given twice. Give it once")
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def _add(command: argparse.ArgumentParser, title: str, flags: Flags) -> None:
    group = command.add_argument_group(title)
    for keyword, (metavar, text, kind, convert) in flags.items():
        add = partial(group.add_argument, flag(keyword), help=text)
        if kind == "switch":
            add(action="store_const", const=True)
        elif kind == "optional":
            add(action=_Once, nargs="?", const=True, metavar=metavar)
        elif kind == "on or off":
            add(action=argparse.BooleanOptionalAction)
        elif kind == "several":
            add(action="extend", nargs="+", metavar=metavar, required=keyword == "observations")
        else:
            add(action="append" if kind == "repeated" else _Once, metavar=metavar, type=convert)


def parser() -> argparse.ArgumentParser:
    """Build the parser. A flag that is not given is None, so the library's default holds."""
    load_extensions()
    # Abbreviations are refused, because one would break once a later flag shared it.
    top = _Parser(
        "xda", description="Ensemble data assimilation. Try 'xda demo'.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"xda {VERSION}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, text: str, usage: str) -> argparse.ArgumentParser:
        one = commands.add_parser(
            name, help=text, description=text, prog=f"xda {name}", allow_abbrev=False
        )
        one.usage = f"xda {name} {usage} [options]"
        one.add_argument("--traceback", action="store_true", help="show where an error arose")
        return one

    analyze = command(
        "analyze",
        "update an ensemble with observations",
        "PRIOR... --observations FILE... --output PATH",
    )
    analyze.add_argument("prior", nargs="+", metavar="PRIOR", help="files, a glob or a folder")
    methods = f"{', '.join(sorted(['eakf', *FILTERS]))} (default {DEFAULT_METHOD})"
    _add(analyze, "the job", _JOB | {"method": Option("NAME", methods)})
    _add(analyze, "reading the prior", PRIOR)
    _add(analyze, "reading the observations", OBSERVATIONS)
    _add(analyze, "the filter", filter_flags())
    _add(analyze, "running", _RUNNING)

    inspect = command("inspect", "show what xda recognises in files", "FILE...")
    inspect.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="an ensemble, a state, observations, a covariance or a result",
    )
    _add(inspect, "reading an ensemble", PRIOR)
    _add(inspect, "reading observations", OBSERVATIONS)

    cycle = command("cycle", "cycle your own model, or go on with its run", "RUN.toml")
    cycle.add_argument("file", metavar="RUN.toml", help="'xda demo --cycle' writes one to copy")
    _add(cycle, "running the analyses", _RUNNING)

    status = command("status", "show how a run of xda cycle goes", "RUN.toml")
    status.add_argument("file", metavar="RUN.toml", help="or the folder of the run")
    _add(status, "output", {"report": Option("FILE", "an HTML page, with the time series")})

    demo = command("demo", "write made-up files, and analyse them", "[FOLDER]")
    demo.add_argument(
        "folder", nargs="?", metavar="FOLDER", help="default xda-demo, or xda-demo-cycle"
    )
    demo.add_argument("--cycle", action="store_true", help="write a small model, and cycle it")
    return top

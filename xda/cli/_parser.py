"""The commands and their flags."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, NoReturn

from xda._extensions import load_extensions
from xda._version import VERSION
from xda.cli._terminal import UsageError, flag
from xda.cli._values import number_or_text
from xda.filters._registry import FILTERS


class Option(NamedTuple):
    """A flag: what its value looks like, its help, and how argparse reads it."""

    metavar: str | None
    help: str
    kind: Literal["once", "repeated", "several", "switch", "optional", "on or off"] = "once"
    type: Callable[[str], object] = str


#: Flags by the library's keyword.
Flags = dict[str, Option]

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
    "drop_duplicates": Option(None, "use a report once, though several files have it", "switch"),
    "observation_option": Option(
        "KEY=VALUE", "any other keyword of xda.open_observations", "repeated"
    ),
}
SHARED: Flags = {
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
        'Linear, Nearest, Surface, "Footprint(25 km)" or "Weighted(FILE)"',
        "repeated",
    ),
    "update": Option("NAME", "the variables to change (default all)", "several"),
    "time_window": Option("WHEN", 'a duration, as in "6 h"; START END; or all', "several"),
    "bounds": Option("NAME=LOW:HIGH", "limits on a variable; either may be left out", "repeated"),
    "transform": Option("NAME=KIND", "update the log or the logit of a variable", "repeated"),
    "screen": Option(
        None, "whether to reject impossible values and gross errors (the default)", "on or off"
    ),
    "allow_empty": Option(None, "write the prior if no observation is usable", "switch"),
    "outlier_threshold": Option("X", "reject innovations beyond X standard deviations", type=float),
    "buddy_threshold": Option(
        "X", "reject values X standard deviations from what their neighbours predict", type=float
    ),
    "bias": Option(
        "KIND",
        'the column of the groups, or "BiasCorrection(platform, predictors=[angle], '
        'anchors=[buoy])"',
    ),
    "quadratic": Option(None, "also assimilate squared innovations, for skewed priors", "switch"),
    "seed": Option("N", "for random numbers (drawn if absent, and recorded)", type=int),
    "previous": Option("FILE", "the last --result, from which adaptive methods continue"),
}
OWN: Flags = {
    "static": Option("FILE", "a static covariance, from xda.covariance"),
    "static_weight": Option("X", "its weight (default 0.5)", type=float),
    "ensemble_weight": Option("X", "chef: the weight of the ensemble's covariance", type=float),
    "covariance_from": Option("MEMBERS", "all, other_half or other_members"),
    "serial": Option(None, "enkf: take the observations one at a time", "switch"),
    "rescale_noise": Option(None, "enkf: give the noise exactly the error variance", "switch"),
    "rotate": Option(None, "ensrf, letkf, lnetf: rotate the perturbations at random", "switch"),
    "max_observations": Option("N", "letkf, chef: keep the nearest N", type=int),
    "weight_spacing": Option(
        "LENGTH", "letkf: interpolate weights from nodes so far apart, or auto", type=number_or_text
    ),
    "min_effective_size": Option("N", "lnetf: temper the weights to so many members", type=float),
    "truncated_errors": Option(
        None, "qceff: whether observations cannot pass the bounds (the default)", "on or off"
    ),
    "perturb_observations": Option(
        None, "chef: whether each member gets noise on the observations", "on or off"
    ),
    "volume": Option("LENGTH", "chef: the reach for observations, or all", type=number_or_text),
    "patch": Option("N", "chef: the side of a patch, in points", type=int),
    "tolerance": Option("X", "hybrid_3dvar: of the minimisation", type=float),
    "match_innovations": Option(None, "hybrid_etkf: scale the static covariance to them", "switch"),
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
    job: Flags = {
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
        "method": Option("NAME", f"{', '.join(sorted(['eakf', *FILTERS]))} (default letkf)"),
    }
    _add(analyze, "the job", job)
    _add(analyze, "reading the prior", PRIOR)
    _add(analyze, "reading the observations", OBSERVATIONS)
    _add(analyze, "the filter", SHARED)
    _add(analyze, "for some methods", OWN)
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

    demo = command("demo", "write made-up files, and analyse them", "[FOLDER]")
    demo.add_argument(
        "folder", nargs="?", default="xda-demo", metavar="FOLDER", help="default xda-demo"
    )
    return top

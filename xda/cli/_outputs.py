"""The outputs of ``xda analyze``, checked before the work: their formats, and what they replace."""

import glob
import os
import re
from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xda.cli._inputs import prior_option
from xda.cli._terminal import CommandError, UsageError, flag, naming_flags
from xda.io._remote import is_url
from xda.io.ensemble._member_files import data_in, engine_of, find_files
from xda.io.write._datasets import checked_path, stage, targets_of
from xda.io.write._restarts import RestartJob
from xda.io.write._staging import Transaction
from xda.plot._report import check_report

_WHOLE_FILES = ("output", "increments", "result")
# The flags whose values may name a file to read, as in "AdditiveNoise(static.nc)".
_SETTINGS = ("static", "previous", "localization", "inflation", "operator", "observation_option")
# Endings that promise a format which xda does not write. Any other ending is given netCDF.
_OTHER_FORMATS = {
    "GRIB": "grib grib1 grib2 grb grb1 grb2 gb2",
    "BUFR": "bufr bfr",
    "text": "txt tsv tab asc md cdl",
    "spreadsheets": "xls xlsx xlsm ods",
    "compressed files": "gz bz2 xz zst zip tar tgz 7z",
    "pictures": "png jpg jpeg svg pdf tif tiff",
    "this format": "json geojson yaml yml xml html parquet pq feather arrow npy npz pkl pickle "
    "mat rds rda sqlite db gpkg shp kml hdf4 pp odb",
}


class Output(NamedTuple):
    """What one flag asks for."""

    flag: str
    path: str
    kind: str
    targets: Sequence[str]

    def summary(self) -> str:
        """Return the line that says that it was written."""
        count = len(self.targets)
        return f"Wrote {self.path}" + (f" ({count} files)" if count > 1 else "")


def kind_of(path: str) -> str:
    """Tell the format that a path's ending asks for."""
    return {".zarr": "Zarr", ".csv": "CSV"}.get(Path(path).suffix.lower(), "netCDF")


def check_formats(options: Namespace) -> None:
    """Refuse a path whose ending promises another format than the one that would be written."""
    if all(getattr(options, name) is None for name in ("restarts", "report", *_WHOLE_FILES)):
        raise UsageError(
            "Nothing would be written. Give --output, --restarts, --increments, --result or "
            "--report."
        )
    states = {"--output": options.output, "--increments": options.increments}
    for name, path in (states | {"--result": options.result}).items():
        other = ".zarr" if name in states else ".csv"
        ending = Path(path or "").suffix.lower().removeprefix(".")
        for kind, endings in _OTHER_FORMATS.items():
            if ending in endings.split():
                raise CommandError(
                    f"{name} {path}: xda does not write {kind}. End it in .nc or {other}."
                )
        if name in states and kind_of(path or "") == "CSV":
            raise CommandError(
                f"{name} {path}: the analysis is not a table. End it in .nc or .zarr. For a table "
                f"of the fit to the observations, give --result {path}."
            )
    if options.restarts == "":
        raise UsageError("--restarts has an empty PATH. To replace the prior, give it no PATH.")
    if options.result is not None and (
        "{member" in options.result or kind_of(options.result) == "Zarr"
    ):
        raise CommandError(
            "--result is one netCDF file, or a CSV table. Use --output for Zarr or a file per "
            "member."
        )


@contextmanager
def _about_path(name: str, path: object) -> Iterator[None]:
    """Word the errors in checking an output for the command line."""
    with naming_flags({"path": name, "group": "--prior-option group="}):
        try:
            yield
        except OSError as error:
            if error.strerror is None:
                raise
            raise CommandError(f"{name} {path} cannot be written: {error.strerror}.") from error


def restart_job(prior: xr.Dataset, options: Namespace) -> RestartJob | None:
    """Match the prior with its own files. The analysis will belong in the same places."""
    if options.restarts is None:
        return None
    path = None if options.restarts is True else options.restarts
    group = prior_option(options, "group")
    with _about_path("--restarts", path or "in place"):
        return RestartJob.of(prior, options.prior, path, None if group is None else str(group))


def checked_outputs(
    prior: xr.Dataset, files: Sequence[str], restarts: RestartJob | None, options: Namespace
) -> list[Output]:
    """Check that the outputs can be written and replace no input. ``files`` are the prior's."""
    outputs = []
    if restarts is not None:
        where = "the analysis into the prior" if options.restarts is True else options.restarts
        targets = [*map(str, dict.fromkeys(restarts.targets))]
        outputs.append(Output("--restarts", where, "netCDF", targets))
    for name, path in ((flag(name), getattr(options, name)) for name in _WHOLE_FILES):
        if path is not None:
            with _about_path(name, path):
                _, targets = targets_of(prior, path, kind_of(path))
            outputs.append(Output(name, path, kind_of(path), targets))
    if options.report is not None:
        with _about_path("--report", options.report):
            check_report(options.report)
            outputs.append(
                Output("--report", options.report, "HTML", [checked_path(options.report)])
            )
    _check_apart(outputs, files, options)
    for output in outputs:
        with _about_path(output.flag, output.path), Transaction() as trial:
            stage(output.targets, output.kind, trial)
    return outputs


def _check_apart(outputs: Sequence[Output], prior: Sequence[str], options: Namespace) -> None:
    """Refuse an output that is, holds or lies within an input or another output."""
    taken: dict[Hashable, set[str]] = {}  # the flags of each file
    above: dict[Hashable, set[str]] = {}  # the flags of the files in each folder

    def take(name: str, path: str) -> None:
        own, *folders = _identities(path)
        taken.setdefault(own, set()).add(name)
        for folder in folders:
            above.setdefault(folder, set()).add(name)

    for name, path in [*(("PRIOR", file) for file in prior), *_other_inputs(options)]:
        take(name, path)
    for output in outputs:
        for target in output.targets:
            own, *folders = _identities(target)
            same = taken.get(own, set())
            clashes = same - _may_replace(output, prior) if same else set()
            if output.flag == "--restarts" and "PRIOR" in same:  # a member may be its own grid
                clashes -= {"--grid"}
            clashes = clashes.union(above.get(own, ()), *(taken.get(f, ()) for f in folders))
            if clashes:
                what = "the prior" if clashes == {"PRIOR"} else f"the file of {min(clashes)}"
                raise CommandError(
                    f"{output.flag} {output.path} would replace {what}, or a part of it, at "
                    f"{os.path.realpath(target)}. Write elsewhere."
                )
            take(output.flag, target)


def _may_replace(output: Output, prior: Sequence[str]) -> set[str]:
    """Name the inputs that an output may replace on purpose."""
    if output.flag == "--restarts":  # which has made its own check of the prior's files
        return {"PRIOR"}
    if output.flag == "--increments" or output.kind in ("CSV", "HTML"):
        return set()
    # An analysis replaces all of the prior's files or none, and never through a link of its own.
    named = set(map(os.path.abspath, output.targets))
    is_prior = named in (set(prior), set(map(os.path.realpath, prior)))
    # A cycle may keep one file for what it has learned.
    return ({"PRIOR"} if is_prior else set()) | (
        {"--previous"} if output.flag == "--result" else set()
    )


def _identities(path: str) -> list[Hashable]:
    """Identify a file and the folders above it, by whatever name or link they are reached."""
    if is_url(path) and not path.startswith("file://"):
        parts = path.rstrip("/").split("/")
        return ["/".join(parts[:end]) for end in range(len(parts), 2, -1)]
    real = Path(path.removeprefix("file://")).resolve()
    return [
        (p.stat().st_dev, p.stat().st_ino) if os.path.exists(p) and p.stat().st_ino else p
        for p in (real, *real.parents)
    ]


def _other_inputs(options: Namespace) -> Iterator[tuple[str, str]]:
    """List the files that a job reads besides the prior, each with its flag."""
    for file in find_files(options.grid) if options.grid else ():
        yield "--grid", str(file)
    for name in ("observations", *_SETTINGS):
        given = getattr(options, name) or []
        for text in [given] if isinstance(given, str) else given:
            pieces = re.findall(r"""'([^']*)'|"([^"]*)"|([^'"()\[\]{},=:]+)""", text)
            words = [] if name == "observations" else ["".join(p).strip() for p in pieces]
            for path in map(os.path.expanduser, filter(None, [text, *words])):
                for match in [path] if os.path.exists(path) else glob.glob(path, recursive=True):
                    # Of a folder, only the data files are read.
                    is_folder = os.path.isdir(match) and not engine_of(Path(match))
                    inside = data_in(Path(match)) if is_folder else [Path(match)]
                    yield from ((flag(name), str(file)) for file in inside)

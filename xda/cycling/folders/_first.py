"""The first ensemble of a run in folders, and the files that its members start from."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed, prefixed_errors
from xda.analysis._analyse import as_dataset
from xda.conventions._registry import layout_of
from xda.cycling._state import State
from xda.cycling._timeline import Timeline
from xda.cycling.folders._files import (
    Opening,
    open_members,
    read_member,
    with_parameters,
    with_state_file,
)
from xda.cycling.folders._member import PARAMETERS, RECORD, STATE, MemberFolder, matching
from xda.cycling.folders._model import ExternalModel
from xda.cycling.folders._run_folder import remove
from xda.cycling.folders._runner import Runner, scalars_of
from xda.geometry._time import is_date
from xda.io.ensemble._member_files import _natural_order, engine_of
from xda.io.ensemble._members import FILE_COORDINATE, common_folder, short_names
from xda.io.ensemble._open import OPENED, open_ensemble
from xda.models._base import Time
from xda.quantities._units import is_convertible


class EnsembleFiles(NamedTuple):
    """A first ensemble that is still to be opened."""

    paths: Sequence[str | os.PathLike[str]]
    keywords: Opening


def first_ensemble(ensemble: object, runner: Runner) -> xr.Dataset:
    """Return the first ensemble, which may have been given by its files."""
    if (runner.model.read is None) != (runner.model.write is None):
        raise ValueError("cycle needs read= and write= together. Give both, or neither for netCDF.")
    if isinstance(ensemble, str | os.PathLike):
        ensemble = EnsembleFiles([ensemble], {})
    if isinstance(ensemble, EnsembleFiles):
        return _opened(ensemble, runner)
    return as_dataset(ensemble)  # type: ignore[arg-type]


def _opened(files: EnsembleFiles, runner: Runner) -> xr.Dataset:
    """Open a first ensemble. Its members may be folders, and in the model's own format."""
    model, places = runner.model, _places(files.paths)
    if len(places) > 1 and all((place / RECORD).is_file() for place in places):
        return open_members([MemberFolder.load(place) for place in places], files.keywords)
    own = [_own_files(place, model) for place in places]
    if len(places) < 2 or not all(own) or not (model.read or places[0].is_dir()):
        return open_ensemble(files.paths, **files.keywords)  # type: ignore[arg-type]
    if model.read is None:
        return open_ensemble(own, **files.keywords)  # type: ignore[arg-type]
    members = []
    for place, name, paths in zip(places, short_names(places), own, strict=True):
        folder = runner.folder.given / "read" / name
        member = _linked(model, paths, folder, place if place.is_dir() else None, "**/*")
        with runner.template.lent_to(folder, None), prefixed_errors(f"Reading {place}"):
            ds = read_member(model, folder)
        # Its other files were there to be read. An old namelist must not replace the template's.
        carried = tuple(set(matching(folder, model.carry)) - set(member.restart))
        members.append(with_state_file(replace(member, others=carried), ds))
        members[-1].save()
    return open_members(members, files.keywords)


def _places(paths: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """List the file or the folder of each member."""
    places: list[Path] = []
    for path in (Path(one).expanduser().absolute() for one in paths):
        found = [path] if path.exists() else map(Path, glob.glob(str(path)))
        if len(paths) == 1 and path.is_dir():
            inside = list(path.glob("[!.]*"))
            found = [one for one in inside if one.is_dir()] or inside
        places += sorted(found, key=_natural_order)
    return places


def _own_files(place: Path, model: ExternalModel) -> list[Path]:
    """Return the restart that a member's file or folder holds, if it is one of the model's."""
    if place.is_dir():
        names = [PurePosixPath(pattern).name for pattern in model.restart]
        return [place / name for name in matching(place, model.restart) or matching(place, names)]
    is_own = place.suffix == PurePosixPath(model.restart[0]).suffix or not engine_of(place)
    return [place] if is_own else []


def _restart_name(model: ExternalModel, file: Path, is_only: bool) -> str:
    """Return the name that a run would have left a file under."""
    for pattern in map(PurePosixPath, model.restart):
        if fnmatchcase(file.name, pattern.name) or file.parent.name == pattern.name:
            return str(
                (pattern if file.parent.name == pattern.name else pattern.parent) / file.name
            )
    if is_only and not glob.has_magic(model.restart[0]):
        return model.restart[0]
    if is_only and model.restart_as and not model.restart_as.endswith("/"):
        return file.name
    raise ValueError(
        f"The first ensemble has {str(file)!r}, which fits none of restart="
        f"{listed(model.restart)}, so the model would not find it. Give each member a folder, with "
        "its files named as a run leaves them."
    )


def _linked(
    model: ExternalModel, files: Sequence[Path], folder: Path, home: Path | None, *more: str
) -> MemberFolder:
    """Lay out links to a member's restart, and to what goes with it from a ``home`` of its own."""
    restart = {_restart_name(model, file, len(files) == 1): file for file in files}
    others = {name: home / name for name in matching(home, [*model.carry, *more])} if home else {}
    others = {name: file for name, file in others.items() if file not in files}
    for name, file in (others | restart).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(file)
    names = tuple(sorted(restart))
    return MemberFolder(folder, names, names, tuple(others))


def opening_of(ensemble: xr.Dataset, model: ExternalModel) -> Opening:
    """Return the keywords with which to open later restarts: those that opened the first."""
    keywords = ensemble.encoding.get(OPENED, {}).get("keywords", {})
    if model.read is not None:
        return {"chunks": keywords.get("chunks")}
    if not ensemble.encoding.get(OPENED, {}).get("as_stored", True):
        raise ValueError(
            "The ensemble was opened with preprocess=, which cannot be undone when the analysis is "
            "written. Give the model read= and write= instead."
        )
    return dict(keywords)


def first_folders(first: State, runner: Runner, opening: Opening) -> tuple[MemberFolder, ...]:
    """Give each member files to be written into: those it was opened from, or else new ones."""
    model, ds, dim = runner.model, first.template, first.layout.member
    files = ds.encoding.get(OPENED, {}).get("files", {})
    # Members that were drawn about one state all come from that state's files.
    names = ds[FILE_COORDINATE].values if FILE_COORDINATE in ds.coords else [*files][:1]
    names = np.broadcast_to(names if len(names) else [""], first.layout.members)
    sources = [[*map(Path, files.get(name, ()))] for name in names]
    have_homes = len({common_folder(own) for own in sources if own}) > 1
    scalars, members = scalars_of(ds, dim), []
    remove(runner.folder.given / "first")
    for k, own in enumerate(sources):
        folder = runner.folder.given / "first" / str(k)
        folder.mkdir(parents=True)
        saved = _saved_with(own)
        if saved is not None:
            member = saved.copied_to(folder / "copy")
        elif own and model.read is None:
            home = _home_of(model, own[0]) if have_homes else None
            member = _linked(model, own, folder, home)
        else:
            name = STATE if model.read else _restart_name(model, Path("restart.nc"), True)
            alone = ds.isel({dim: k}, drop=True).drop_vars(FILE_COORDINATE, errors="ignore")
            restart = () if model.read else (name,)
            member = with_state_file(MemberFolder(folder, restart, ()), alone, name)
        if scalars.variables:
            member = replace(member, state=tuple(n for n in member.state if n != PARAMETERS))
            with open_members([member], opening) as held:
                lacking = scalars.isel({dim: k}).drop_vars(held.variables, errors="ignore")
            member = with_parameters(member, lacking, opening)
        members.append(member)
    return tuple(members)


def _saved_with(files: Sequence[Path]) -> MemberFolder | None:
    """Return the member of an earlier run that some files belong to."""
    for folder in files[0].parents if files else ():
        if (folder / RECORD).is_file():
            member = MemberFolder.load(folder)
            return member if set(files) <= set(member.state_files) else None
    return None


def _home_of(model: ExternalModel, file: Path) -> Path:
    """Return the folder of the run that has left a file."""
    name = _restart_name(model, file, True)
    return file.parents[name.count("/")] if file.match(name) else file.parent


def on_run_clock(ensemble: xr.Dataset, start: Time) -> tuple[xr.Dataset, Time, Timeline | None]:
    """Settle the first time. Return the ensemble, its ``start=``, and its files' own clock if any.

    A restart's time is checked against ``start``. If it only counts seconds or days, and ``start``
    is a date, the run goes by dates.
    """
    layout = layout_of(ensemble)
    if not any(field.time for field in layout.fields.values()):
        return ensemble, start, None
    if (count := max(len(f.time.values) for f in layout.fields.values() if f.time)) > 1:
        raise ValueError(
            f"The ensemble has {count} times, and a forecast starts from one. Have the model write "
            "one record to its restart, or give it read= and write= that take the last."
        )
    own = Timeline(ensemble, layout)
    if start is None:
        return ensemble, None, own
    given = np.atleast_1d(start)
    if is_date(given) and not own.clock.dated:
        if not is_convertible(own.clock.units, "s"):
            raise ValueError(
                f"start={start} is a date, and the ensemble's {own.name!r} is a number without "
                'units of time. Give it units, such as "s", or give the times as such numbers.'
            )
        dims = ensemble.variables[own.name].dims if own.name in ensemble.variables else ()
        dated = xr.Variable(dims, np.reshape(np.datetime64(start, "us"), (1,) * len(dims)))
        dated.attrs["standard_name"] = "time"
        return ensemble.assign_coords({own.name: dated}), None, own
    if not np.isclose(own.clock.seconds(given, "start").values[0], own.start, 1e-9, 1e-3):
        raise ValueError(
            f"start={start}, and the ensemble is at {own.clock.show(own.start)}. Correct start, "
            "or leave it out."
        )
    return ensemble, None, own

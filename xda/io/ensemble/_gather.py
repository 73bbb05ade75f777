"""Which files belong to which member, and each member's files opened as one Dataset."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from xda._arrays import Attributes
from xda._messages import listed
from xda._version import check_format
from xda.io.ensemble._absent import check_tiles
from xda.io.ensemble._assemble import (
    FACE,
    Assembled,
    are_one_member,
    assemble,
    of_file,
    shared_name,
)
from xda.io.ensemble._member_files import (
    data_in,
    engine_of,
    entries_of,
    expand,
    groups_with_fields,
    open_file,
)
from xda.io.ensemble._members import short_names
from xda.io.write._datasets import PathLike
from xda.io.write._staging import undo_interrupted

#: A file, a glob, a folder, or a list of them. A list within the list holds one member's files.
Paths = PathLike | Iterable[PathLike | Iterable[PathLike]]


class MemberFiles(NamedTuple):
    """A file, or the files that are known to be one member."""

    files: list[Path]
    is_member: bool


def find_members(paths: Paths) -> list[MemberFiles]:
    """Expand globs and folders, once any write that was killed among these files is undone."""
    entries = [e if isinstance(e, str | os.PathLike) else entries_of(e) for e in entries_of(paths)]
    # A killed write may have left no file where one belongs, so the folders are searched first.
    flat = [one for entry in entries for one in (entry if isinstance(entry, list) else [entry])]
    undo_interrupted(place for entry in flat for place in _places(Path(entry).expanduser()))
    found = _expanded(entries)
    is_changed = undo_interrupted(file for files, _ in found for file in files)
    return _expanded(entries) if is_changed else found


def _places(path: Path) -> list[Path]:
    """Return a path in each folder in which the files of a path or a glob may lie."""
    if os.path.lexists(path):
        places = [path]
    else:
        around = [path.parent, *map(Path, glob.glob(str(path.parent), recursive=True))]
        places = [folder / path.name for folder in around]
        places += map(Path, glob.glob(str(path), recursive=True))
    folders = [place for place in places if place.is_dir() and not engine_of(place)]
    folders += [inner for folder in folders for inner in folder.glob("[!.]*/")]
    return [*places, *(folder / "any" for folder in folders)]


def _expanded(entries: Iterable[PathLike | list[PathLike]]) -> list[MemberFiles]:
    """List the files. A folder that is among the matches is one member, and so is a list."""
    found: list[MemberFiles] = []
    for entry in entries:
        if isinstance(entry, list):
            found.append(MemberFiles([file for inner in entry for file in expand(inner)], True))
            continue
        for match in expand(entry, folders=True):
            is_folder = match.is_dir() and not engine_of(match)
            found.append(MemberFiles(data_in(match) if is_folder else [match], is_folder))
    return found


def gather(
    found: Sequence[MemberFiles], kwargs: Attributes, opened: ExitStack, *, apart: bool = False
) -> list[tuple[str, Assembled]]:
    """Open each member lazily, and name it after its file or folder. A file may hold several."""
    if "group" not in kwargs:
        kwargs = {**kwargs, **_only_group(found[0].files[0])}
    contents = {file: _open(file, kwargs, opened, apart) for files, _ in found for file in files}
    groups = _grouped(found, contents)
    _check_each_once(groups)
    check_tiles(groups)
    _check_stores(contents, kwargs)
    members: list[Assembled] = []
    for files in groups:
        parts = [part for file in files for part in contents[file]]
        members += [assemble(parts)] if len(files) > 1 else parts
    places = [_place(member) for member in members]
    if len(set(places)) < len(places):  # members of several files in one folder
        places = [member.pieces[0].path for member in members]
    return list(zip(short_names(places), members, strict=True))


def _only_group(file: Path) -> dict[str, str]:
    """Return the keyword that opens the one netCDF group with fields, unless that is the root."""
    if len(groups := groups_with_fields(file)) > 1:
        raise ValueError(
            f"paths: {str(file)!r} has fields in the groups {listed(groups)}. Choose one, as in "
            f"group={groups[0]!r}."
        )
    return {"group": groups[0]} if any(groups) else {}


def _grouped(
    found: Sequence[MemberFiles], contents: Mapping[Path, list[Assembled]]
) -> list[list[Path]]:
    """Return the files of each member.

    Loose files are members each, unless their names say that they are tiles, or they lie in several
    folders and those of one folder cannot be members of one ensemble.
    """
    loose = [file for files, is_member in found if not is_member for file in files]
    if len(set(loose)) < len(loose):
        return [files for files, _ in found]
    counts = Counter(file.parent for file in loose)
    fullest = max(counts, key=counts.__getitem__, default=None)
    neighbours = [file for file in loose if file.parent == fullest]
    by_folder = 1 < len(neighbours) < len(loose) and are_one_member(
        [contents[file][0] for file in neighbours]
    )
    groups: dict[object, list[Path]] = {}
    for position, (files, is_member) in enumerate(found):
        name = shared_name(contents[files[0]][0], FACE)
        key = position if is_member else name.parent if by_folder else name
        groups.setdefault(key, []).extend(files)
    return list(groups.values())


def _open(file: Path, kwargs: Attributes, opened: ExitStack, apart: bool) -> list[Assembled]:
    datasets = open_file(file, kwargs, apart=apart)
    for ds in datasets:
        opened.callback(ds.close)
    for ds in datasets:
        check_format(ds.attrs, file)
    return [of_file(file, ds) for ds in datasets]


def _check_stores(contents: Mapping[Path, list[Assembled]], kwargs: Attributes) -> None:
    """Compare the chunks of the fields in the members' Zarr stores."""
    if len(stores := [path for path in contents if path.is_dir()]) > 1:
        from xda.io.ensemble._zarr_store import check_chunks

        variables = (item for path in stores for item in contents[path][0].ds.variables.items())
        fields = {str(name) for name, v in variables if v.dtype.kind == "f" and v.size > 1}
        check_chunks(stores, sorted(fields), kwargs.get("group"))


def _place(member: Assembled) -> Path:
    """Return a member's file, or the folder of its files."""
    return Path(os.path.commonpath([piece.path for piece in member.pieces]))


def _check_each_once(groups: Sequence[Sequence[Path]]) -> None:
    """Refuse a member that is given twice. Members of several files may share some of them."""
    seen = set()
    for group in groups:
        files = frozenset(file.resolve() for file in group)
        if files in seen:
            twice = listed(sorted(map(str, files)))
            raise ValueError(f"paths has {twice} more than once. Give each member once.")
        seen.add(files)

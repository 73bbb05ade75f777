"""Members that a failed run left without their files, and that a listing would pass over."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from xda._messages import listed

_DIGITS = re.compile(r"(\d+)")
_FIX = (
    "Run that member again. To do without it, move it away, or give a glob that leaves it out, "
    "such as 'run/mem[1-68]/restart.nc' in quotes"
)


def form_of(name: object) -> str:
    """Return a name without its numbers: the same for ``mem7`` and ``mem12``."""
    return _DIGITS.sub("#", str(name))


def check_folders(pattern: Path, matches: Sequence[Path]) -> None:
    """Refuse a folder that a glob passes through, which is like the members' but has no match."""
    for depth, part in enumerate(pattern.parts[:-1], start=1):
        if glob.has_magic(part):
            found = glob.glob(os.path.join(*pattern.parts[:depth], ""), recursive=True)
            check_siblings([*map(Path, found)], matches)


def check_siblings(folders: Sequence[Path], files: Sequence[Path]) -> None:
    """Refuse any of some folders that is like those which hold the files, but holds none."""
    above = {parent for file in files for parent in file.parents}
    members = above.intersection(folders)
    inner = {file.relative_to(one) for file in files for one in members.intersection(file.parents)}
    for folder in sorted(set(folders) - above):
        if members and _is_like(folder, members, inner) and not _is_left_out(folder, inner):
            raise FileNotFoundError(
                f"paths: the folder {str(folder)!r} is like those of the members, but has no file "
                f"such as {str(min(inner))!r}. {_FIX}."
            )


def check_expanded_glob(paths: Sequence[str]) -> None:
    """Check files as the glob that a shell has expanded to them, if there can be one."""
    files = [Path(path) for path in paths]
    if len({len(file.parts) for file in files}) > 1 or not all(map(os.path.exists, files)):
        return
    parts = []
    for names in zip(*(file.parts for file in files), strict=True):
        stem = glob.escape(_common_start(names))
        parts.append(stem if len(set(names)) == 1 else stem.rstrip("0123456789") + "*")
    pattern = Path(*parts)
    # If another folder has a match, the members were chosen one by one.
    if {Path(m).parent for m in glob.glob(str(pattern))} == {file.parent for file in files}:
        check_folders(pattern, files)


def check_tiles(members: Sequence[Sequence[Path]]) -> None:
    """Refuse a member that lacks a tile. Any other file that it lacks shows in its variables."""
    kinds = [Counter(form_of(file.name) for file in files) for files in members]
    fullest = max(range(len(members)), key=lambda member: len(members[member]))
    count = len(members[fullest])
    if 2 * sum(len(files) == count for files in members) < len(members):
        return
    for files, own in zip(members, kinds, strict=True):
        if own < kinds[fullest] and own.keys() == kinds[fullest].keys():
            names, lacking = {file.name for file in files}, kinds[fullest] - own
            others = [f.name for f in members[fullest] if form_of(f.name) in lacking]
            raise ValueError(
                f"paths: the member in {os.path.commonpath([f.parent for f in files])!r} has "
                f"{len(files)} of {count} files. It lacks one like "
                f"{listed((name for name in others if name not in names), 3)}. {_FIX}."
            )


def _common_start(names: Sequence[str]) -> str:
    return os.path.commonprefix(names)  # noqa: RUF071 (these are names, not paths)


def _is_like(folder: Path, members: Collection[Path], inner: Collection[Path]) -> bool:
    """Tell a member's folder by its name or, if theirs follow no rule, by what else they hold."""
    forms = [form_of(member) for member in members]
    if form_of(folder) in forms:
        return True
    if len(set(forms)) < len(forms) or len(members) == 1:
        return False
    stem = _common_start([member.name for member in members])
    if stem and folder.name.startswith(stem):  # as in mem_a, mem_b
        return len(folder.name) in {len(member.name) for member in members}
    contents = [{path.name for path in member.glob("[!.]*")} for member in members]
    shared = set.intersection(*contents) - {path.parts[0] for path in inner}
    return bool(shared) and all((folder / name).exists() for name in shared)


def _is_left_out(folder: Path, inner: Collection[Path]) -> bool:
    """Tell whether a folder has a file that differs from those chosen only as they do themselves.

    Then the glob has chosen members by the number in the names of their files.
    """
    families: dict[str, list[list[str]]] = {}
    for path in inner:
        families.setdefault(form_of(path), []).append(_DIGITS.split(str(path)))
    for names in families.values():
        pieces = (
            glob.escape(c[0]) if len(set(c)) == 1 else "[0-9]*" for c in zip(*names, strict=True)
        )
        if any(folder.glob("".join(pieces))):
            return True
    return False

"""The files that each run gets, and the rendering of files and commands."""

import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from xda._messages import suggestion
from xda.cycling._checkpoint import checksum
from xda.cycling.folders._member import files_in, matching
from xda.cycling.folders._model import ExternalModel, Words
from xda.io._lazy_reading import Stamp

if TYPE_CHECKING:
    import jinja2

#: What a template can name.
Values = Mapping[str, object]

_LARGE = 1_000_000  # bytes, from which a file is linked
_JINJA = ".j2"
_SHELL_SYNTAX = {"|", "||", "&&", ";", "&", "<", ">", ">>", "2>", "2>&1", "&>"}


class Template:
    """The model's folder of input files, as it was when the run began."""

    def __init__(self, model: ExternalModel) -> None:
        self.path = path = Path(model.template)
        names = files_in(path)
        self._folders = [one.relative_to(path) for one in path.rglob("*/") if not one.is_symlink()]
        # Bytes that are not UTF-8, and the ends of lines, are to come out as they went in.
        self._texts = {
            name.removesuffix(_JINJA): (path / name).read_bytes().decode(errors="surrogateescape")
            for name in names
            if name.endswith(_JINJA)
        }
        plain = [name for name in names if not name.endswith(_JINJA) and name not in self._texts]
        written = set(matching(path, [*model.restart, *model.carry]))
        large = {n for n in plain if (path / n).is_dir() or (path / n).stat().st_size >= _LARGE}
        self._linked = {name: Stamp.of(path / name) for name in sorted(large - written)}
        self._copied = [name for name in plain if name not in self._linked]

    def digests(self) -> dict[str, str]:
        """Identify each of the small files by its content."""
        names = [*self._copied, *(name + _JINJA for name in self._texts)]
        return {n: checksum((self.path / n).read_bytes()) for n in names}

    def lay(self, folder: Path, values: Values | None) -> None:
        """Add the files that a folder lacks. Without values, those to be rendered are left out."""
        own = set(files_in(folder))
        for inner in self._folders:
            (folder / inner).mkdir(parents=True, exist_ok=True)
        for name in set(self._copied) - own:
            shutil.copy2(self.path / name, folder / name)
            (folder / name).chmod((folder / name).stat().st_mode | 0o200)
        for name in self._linked.keys() - own:
            (folder / name).symlink_to(self.path / name)
        for name in self._texts.keys() - own if values is not None else ():
            source = self.path / (name + _JINJA)
            text = _rendered(self._texts[name], values or {}, str(source))
            (folder / name).write_bytes(text.encode(errors="surrogateescape"))
            (folder / name).chmod(source.stat().st_mode | 0o200)

    def check_links(self) -> None:
        """Raise an error if a file that all members share has been written to."""
        for name, stamp in self._linked.items():
            if stamp.path.is_file() and Stamp.of(stamp.path) != stamp:
                raise ValueError(
                    f"{str(stamp.path)!r} has changed during the run. It is large, so all members "
                    "share it by a link. If it is output, take it out of the template. If the "
                    f"model updates it, restore it, and give each member its own: carry=[{name!r}]."
                )

    @contextmanager
    def lent_to(self, folder: Path, values: Values | None) -> Iterator[None]:
        """Add the files to a folder for a while. Only those that are changed there stay."""
        own = set(files_in(folder))
        self.lay(folder, values)
        lent = backdated(folder, set(files_in(folder)) - own)
        yield
        self.check_links()
        for name in untouched(folder, lent):
            (folder / name).unlink()
        for inner in sorted(self._folders, reverse=True):
            with suppress(OSError):
                (folder / inner).rmdir()


def backdated(folder: Path, names: Iterable[str]) -> dict[str, int]:
    """Make files some seconds older, so that writing shows on any disk. Return their times."""
    times = {}
    for name in names:
        earlier = (folder / name).lstat().st_mtime_ns - 4 * 10**9
        os.utime(folder / name, ns=(earlier, earlier), follow_symlinks=False)
        times[name] = (folder / name).lstat().st_mtime_ns
    return times


def untouched(folder: Path, times: Mapping[str, int]) -> set[str]:
    """Name the files that have not been written since `backdated` gave their times."""
    there = (name for name in times if os.path.lexists(folder / name))
    return {name for name in there if (folder / name).lstat().st_mtime_ns == times[name]}


@lru_cache(256)
def _compiled(text: str, finalize: Callable[[object], object] | None) -> "jinja2.Template":
    import jinja2

    return jinja2.Template(
        text,
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        newline_sequence="\r\n" if "\r\n" in text else "\n",
        finalize=finalize,
    )


def _rendered(
    text: str, values: Values, what: str, finalize: Callable[[object], object] | None = None
) -> str:
    import jinja2

    try:
        return _compiled(text, finalize).render(values)
    except jinja2.TemplateSyntaxError as error:
        raise ValueError(f"{what}, line {error.lineno}, is not Jinja2: {error.message}") from None
    except jinja2.UndefinedError as error:
        name = str(error).split()[0].strip("'")
        raise ValueError(f"{what}: {error}. {suggestion(name, values)}") from None


def _sealed(value: object) -> str:
    """Write a value so that splitting into words leaves it whole. No argument can hold a NUL."""
    return f"\0{str(value).encode().hex()}\0"


def words_of(keyword: str, command: Words, values: Values) -> list[str]:
    """Render a command, and split it. A value stays within its word, whatever it holds.

    >>> words_of("command", "./model --name={{ member }} '{{ 3 * 2 }} h'", {"member": "a; b"})
    ['./model', '--name=a; b', '6 h']
    """
    what = f"{keyword}={command!r}"
    if not isinstance(command, str):
        return [_rendered(word, values, what) for word in command]
    text = _rendered(command, values, what, _sealed)
    try:
        words = shlex.split(text)
    except ValueError:
        raise ValueError(f"{what} has a quote that is not closed. Close it.") from None
    for word in _SHELL_SYNTAX.intersection(shlex.split(text, posix=False)):
        raise ValueError(
            f"{what} has {word!r}, and no shell runs it. Put the line into a script in the "
            'template, and give "sh SCRIPT". The output goes to a log in any case.'
        )
    return [re.sub("\0(\\w*)\0", lambda one: bytes.fromhex(one[1]).decode(), w) for w in words]

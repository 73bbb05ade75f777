"""Opening files of observations, whose format is recognised from their content."""

import glob
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda._messages import listed, prefixed_errors, suggestion, warn
from xda.io.formats import _built_in  # noqa: F401 (registers xda's own readers)
from xda.io.formats._duplicates import check_duplicates, settle_duplicates
from xda.io.formats._netcdf import Chunks
from xda.io.formats._quality import Accept, report
from xda.io.formats._registry import BuiltIn, Reader, ReadOptions, find_reader
from xda.io.formats._sources import (
    BY_VARIABLE,
    ChosenQuantity,
    FileContents,
    Keywords,
    QuantityTable,
    choose,
    keywords_for,
    observations_of,
    table_source,
)
from xda.io.tables._columns import Table, from_frame, plain_name
from xda.io.tables._files import TableOptions
from xda.io.tables._stations import with_stations
from xda.observations._join import join

PathLike = str | os.PathLike[str]


def open_observations(
    path: PathLike | Iterable[PathLike],
    *,
    quality: str | Mapping[str, str] | None = None,
    accept: Accept | Mapping[str, Accept] = None,
    stations: PathLike | pd.DataFrame | None = None,
    duplicates: Literal["warn", "drop", "keep"] = "warn",
    chunks: Chunks = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: ArrayLike | None = None,
    sheet: str | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """Read observations from tables, CF netCDF, Argo, DART obs_seq or JEDI IODA files.

    The format is recognised from the content. What a file leaves ambiguous is not guessed: the
    message names the place and the keyword that settles it.

    Parameters
    ----------
    path : str, path-like or list of them
        A file, a glob or a list, in any mix of formats. Text may be compressed with gzip, bzip2
        or xz.
    quality : str, optional
        The one flag to judge the values by. By default, all that the format defines.
    accept : {"good", "all"} or list, optional
        The quality codes to use. A rejected value is moved to ``rejected_value``, and its row is
        kept. The default is ``"good"``, the format's own rule, with a warning if any is rejected.
    stations : str, path-like or pandas.DataFrame, optional
        The positions for a table that only names its stations. The first column, or a named
        index, identifies the station, under the name that it has in the reports.
    duplicates : {"warn", "drop", "keep"}
        What to do about reports with the same variable, place, time and value. ``"warn"`` keeps
        them all, with a warning if they are in different files. ``"drop"`` keeps the first of
        each, within one file too. ``"keep"`` does not look for them.
    chunks : int, dict or "auto", optional
        Return a dask-backed Dataset. One of xda's own netCDF files is then read lazily.
    encoding : str, optional
        The code page of text that is not Unicode, such as ``"cp1251"``.
    decimal : {".", ","}, optional
        The decimal mark. The other mark then separates thousands.
    missing_values : list of str or float, optional
        A table's markers of missing values, besides blanks, ``NA`` and the like. Without it, the
        usual fill values such as -9999 are read as missing, with a warning.
    sheet : str, optional
        The name of a workbook's sheet.
    **keywords
        Those of `make_observations`: ``variable``, ``value``, ``error_std``, ``units``,
        positions, and the rest. To read several variables, map the file's names (or patterns with
        ``*``) to the state's: ``variable={"TEMP": "thetao", "PSAL": "so"}``. ``error_std``,
        ``error_variance``, ``units``, ``quality`` and ``accept`` may be mappings by either name.
        ``predicted`` may name an ensemble in the file: ``"prior"``, ``"external_FO"``, ``"HofX"``.

    Returns
    -------
    xarray.Dataset
        A CF ``point`` Dataset on ``obs``.
    """
    check_duplicates(duplicates)
    readers = {file: find_reader(file) for file in _find(path)}
    keywords |= {"quality": quality, "accept": accept}
    _check_mapping(keywords.get("variable"))
    options = ReadOptions(
        table=TableOptions(encoding, decimal, missing_values, sheet),
        chunks=chunks if len(readers) == 1 else None,
        value=keywords.get("value"),
        words=_words(keywords),
    )
    _check_options(options, readers)
    station_list = None if stations is None else _station_list(stations, options.words)
    parts, choices = [], []
    for file, reader in readers.items():
        with prefixed_errors(str(file)), ExitStack() as opened:
            data = _read(file, reader, replace(options, files=opened))
            if station_list is not None:
                if not isinstance(data, Table):
                    raise ValueError(f"'stations' has no meaning for {reader.name}. Leave it out.")
                data = with_stations(data, station_list)
            is_own = isinstance(reader.read, BuiltIn)
            own = keywords if is_own else keywords | {"missing_values": missing_values}
            part, chosen = _observations(file, data, own)
        if len(readers) > 1:
            names = np.full(part.sizes["obs"], str(file), dtype=object)
            part["source_file"] = ("obs", names, {"long_name": "file that was read"})
        parts.append(part)
        choices += chosen
    _check_keys(keywords, choices, parts)
    files = [str(file) for file in readers]
    observations = settle_duplicates(join(parts, files), duplicates, files)
    is_lazy = observations["value"].chunks is not None
    return observations if chunks is None or is_lazy else observations.chunk(chunks)


def _find(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    is_one = isinstance(paths, str) or hasattr(paths, "keys") or hasattr(paths, "ndim")
    entries = list(paths) if isinstance(paths, Iterable) and not is_one else [paths]
    files: list[Path] = []
    for entry in entries:
        if not isinstance(entry, str | os.PathLike):
            raise TypeError(
                f"path is a {type(entry).__name__}, not a file name. For data in memory, use "
                "xda.make_observations."
            )
        file = Path(entry).expanduser()
        found = [file] if file.exists() else sorted(glob.glob(str(file), recursive=True))
        if not found:
            raise FileNotFoundError(
                f"path={os.fspath(entry)!r} matches no file. Check the spelling; relative paths "
                f"start from {os.getcwd()!r}."
            )
        files += map(Path, found)
    real = pd.Index([str(file.resolve()) for file in files])
    if not files or not real.is_unique:
        problem = f"has {listed(real[real.duplicated()])} twice" if files else "is empty"
        raise ValueError(f"path {problem}. Give each file once.")
    return files


def _check_options(options: ReadOptions, readers: Mapping[Path, Reader]) -> None:
    """Raise if an option was given that applies to none of the files' formats."""
    applicable: set[str] = set()
    for reader in readers.values():
        read = reader.read
        applicable.update(read.options if isinstance(read, BuiltIn) else ["missing_values"])
    given = [name for name, value in options.table._asdict().items() if value is not None]
    if unused := [name for name in given if name not in applicable]:
        file, reader = next(iter(readers.items()))
        raise ValueError(
            f"{file}: {listed(unused)} has no meaning for {reader.name}. Leave it out."
        )


def _read(path: Path, reader: Reader, options: ReadOptions) -> Table | xr.Dataset | FileContents:
    if isinstance(reader.read, BuiltIn):
        return reader.read.read(path, options)
    data = reader.read(path)
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"The reader {reader.name!r} returned a {type(data).__name__} for {path}. It must "
            "return a pandas DataFrame or an xarray Dataset."
        )
    with data:
        dataset = data.compute()
    is_list = len(dataset.dims) == 1 and "obs" not in dataset.dims
    return dataset.swap_dims(dict.fromkeys(dataset.dims, "obs")) if is_list else dataset


def _observations(
    path: Path, data: Table | xr.Dataset | FileContents, keywords: Keywords
) -> tuple[xr.Dataset, list[ChosenQuantity]]:
    """Make the observations of one file. Also return the quantities that were chosen from it."""
    variable, value = keywords.get("variable"), keywords.get("value")
    if isinstance(data, FileContents):
        return _from_source(path, data, keywords)
    if isinstance(variable, Mapping):
        if isinstance(data, xr.Dataset):
            with data:
                data = data.compute()
        return _from_source(path, table_source(data, variable, value), keywords)
    if mapped := [name for name in BY_VARIABLE if isinstance(keywords.get(name), Mapping)]:
        raise ValueError(
            f"{mapped[0]}= is a mapping, so variable= must be one too, as in "
            "variable={'temp': 't2m'}."
        )
    observations, verdict = observations_of(QuantityTable(data, value), keywords)
    report(path, [verdict])
    if isinstance(data, xr.Dataset):
        observations.set_close(data.close)
    return observations, []


def _from_source(
    path: Path, source: FileContents, keywords: Keywords
) -> tuple[xr.Dataset, list[ChosenQuantity]]:
    choices = choose(source, keywords.get("variable"), keywords.get("value"))
    pieces, verdicts, places = [], [], []
    for choice in choices:
        with prefixed_errors(repr(choice.name)):
            part = source.part(choice.name)
            piece, verdict = observations_of(part, keywords_for(choice, keywords))
        verdicts.append(verdict)
        pieces.append(piece)
        places += [] if part.rows is None else [part.rows]
    report(path, verdicts)
    joined = join(pieces, [repr(choice.name) for choice in choices])
    # The serial filters take observations in the order given, so the file's is kept.
    if len(places) > 1:
        joined = joined.isel(obs=np.argsort(np.concatenate(places)))
    return joined, choices


def _check_mapping(variable: object) -> None:
    if isinstance(variable, Mapping):
        names = [*variable, *variable.values()]
        if not names or not all(isinstance(name, str) and name for name in names):
            raise ValueError(
                f"variable={variable!r} will not do. Map the file's names to the state's, as in "
                "{'TEMP': 'thetao'}."
            )


def _check_keys(keywords: Keywords, choices: list[ChosenQuantity], parts: list[xr.Dataset]) -> None:
    """Point out the entries of mappings that had no effect, which may be misspelled."""
    variable = keywords.get("variable")
    if not any(part.sizes["obs"] for part in parts):
        return
    known = {name for choice in choices for name in choice if isinstance(name, str)}
    if isinstance(variable, Mapping):
        if absent := [key for key in variable if key not in known]:
            warn(f"variable= names {listed(absent)}, which matches nothing that was read.")
        known |= {*variable, *variable.values()}
    for keyword in BY_VARIABLE:
        if isinstance(given := keywords.get(keyword), Mapping):
            for key in given.keys() - known:
                fix = suggestion(key, sorted(known))
                raise ValueError(f"{keyword}= names {key!r}, which is not a variable. {fix}")


def _station_list(stations: PathLike | pd.DataFrame, words: frozenset[str]) -> Table:
    if isinstance(stations, pd.DataFrame):
        return from_frame(stations.reset_index() if stations.index.name else stations)
    if not isinstance(stations, str | os.PathLike):
        raise TypeError(f"stations is a {type(stations).__name__}. Give a file or a DataFrame.")
    path = Path(stations).expanduser()
    with prefixed_errors(str(path)), ExitStack() as opened:
        table = _read(path, find_reader(path), ReadOptions(words=words, files=opened))
        if not isinstance(table, Table):
            raise ValueError(
                "stations= must be a table with a row for each station, and this file is not one. "
                "Give a text file such as CSV, an Excel workbook or a DataFrame."
            )
    return table


def _words(keywords: Keywords) -> frozenset[str]:
    """Return the words in the keywords, any of which may name a column."""
    given = list(keywords.values())
    for name in BY_VARIABLE:
        if isinstance(mapping := keywords.get(name), Mapping):
            given += mapping.values()
    # With value=, the names in variable= are entries of a column.
    if isinstance(names := keywords.get("variable"), Mapping) and keywords.get("value") is None:
        given += names
    return frozenset(plain_name(word) for word in given if isinstance(word, str))

"""Opening files of observations, whose format is recognised from their content."""

import glob
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda._messages import listed, prefixed_errors, suggestion
from xda.io.formats import _built_in  # noqa: F401 (registers xda's own readers)
from xda.io.formats._netcdf import Chunks, is_own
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
from xda.io.tables._duplicates import (
    Duplicates,
    check_duplicates,
    without_equal_rows,
    without_repeated_values,
    without_shared_rows,
)
from xda.io.tables._files import TableOptions
from xda.io.tables._qualifiers import blank_calm_directions
from xda.io.tables._quality import Accept
from xda.io.tables._stations import with_stations
from xda.observations._join import NOTES, add_notes, join, notes_of

PathLike = str | os.PathLike[str]


def open_observations(
    path: PathLike | Iterable[PathLike],
    *,
    quality: str | Mapping[str, str] | None = None,
    accept: Accept | Mapping[str, Accept] = None,
    stations: PathLike | pd.DataFrame | None = None,
    duplicates: Duplicates = "equal",
    chunks: Chunks = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: ArrayLike | None = None,
    sheet: str | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """Read observations from tables, Parquet, netCDF, Argo, BUFR, DART obs_seq or IODA files.

    The format is recognised from the content. What a file leaves ambiguous is not guessed: the
    message names the place and the keyword that settles it.

    Parameters
    ----------
    path : str, path-like or list of them
        A file, a glob or a list, in any mix of formats. Text may be compressed with gzip, bzip2
        or xz.
    quality : str, optional
        The one flag to judge the values by. By default, all that the format defines.
    accept : {"good", "all"}, str or list, optional
        The quality codes to use, or a limit such as ``">= 0.75"``. The default is ``"good"``, which
        needs the file or its format to say which those are. A rejected value is moved to
        ``rejected_value``, and its row is kept.
    stations : str, path-like or pandas.DataFrame, optional
        The positions for a table that only names its stations. The first column, or a named
        index, identifies the station, under the name that it has in the reports.
    duplicates : {"equal", "drop", "keep"}
        By default, rows that are equal in every column count once. ``"drop"`` also merges any rows
        that share their variable, place, time and value. ``"keep"`` uses all.
    chunks : int, dict or "auto", optional
        Return a dask-backed Dataset. One of xda's own netCDF files is then read lazily.
    encoding : str, optional
        The code page of text that is not Unicode, such as ``"cp1251"``.
    decimal : {".", ","}, optional
        The decimal mark. The other mark then separates thousands.
    missing_values : list of str or float, optional
        A table's markers of missing values, besides blanks, ``NA`` and the like. Without it, a
        code such as -9999 is read as missing if it is far from the column's other values.
    sheet : str, optional
        The name of a workbook's sheet.
    **keywords
        Those of `make_observations`: ``variable``, ``value``, ``error_std``, ``units``,
        positions, and the rest. To read several variables, map the file's names (or patterns with
        ``*``) to the state's: ``variable={"TEMP": "thetao", "PSAL": "so"}``. ``error_std``,
        ``error_variance``, ``units``, ``quality`` and ``accept`` may be mappings by either name.
        ``predicted`` may name an ensemble in the file: DART's ``"prior"``, ``"posterior"`` or
        ``"external_FO"``, or ``"HofX"`` for IODA's groups ``HofX_1``, ``HofX_2`` and so on.

    Returns
    -------
    xarray.Dataset
        A CF ``point`` Dataset on ``obs``. Its attribute ``xda_notes`` says what was inferred or
        left out.

    Notes
    -----
    From an obs_seq file, the vertical codes 2, 3, 1, 4 and −1 become ``pressure``, ``height``,
    ``model_level_number``, ``scale_height`` and ``surface_elevation``. Its copies become ``truth``,
    ``prior_mean``, ``prior_spread``, ``analysis_mean`` and ``analysis_spread``. Its other fields
    become ``obs_type``, ``data_qc``, ``dart_qc`` and ``obs_metadata``. An identity observation has
    the type ``IDENTITY``, and a ``state_index`` that counts from 0.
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
        names=_names(keywords),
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
            is_built_in = isinstance(reader.read, BuiltIn)
            own = keywords if is_built_in else keywords | {"missing_values": missing_values}
            part, chosen = _observations(data, own)
            if duplicates == "equal" and not (isinstance(data, xr.Dataset) and is_own(data)):
                part = without_equal_rows(part)
        if len(readers) > 1:
            if notes := notes_of(part):
                part.attrs[NOTES] = "\n".join(f"{file.name}: {note}" for note in notes)
            names = np.full(part.sizes["obs"], str(file), dtype=object)
            part["source_file"] = ("obs", names, {"long_name": "file that was read"})
        parts.append(part)
        choices += chosen
    observations = join(parts, [str(file) for file in readers])
    if observations.sizes["obs"]:
        add_notes(observations, _check_keys(keywords, choices))
    if duplicates == "drop":
        observations = without_repeated_values(observations)
    elif duplicates == "equal" and len(parts) > 1:
        shared = set.intersection(*(set(part.variables) for part in parts))
        observations = without_shared_rows(observations, shared)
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
    data: Table | xr.Dataset | FileContents, keywords: Keywords
) -> tuple[xr.Dataset, list[ChosenQuantity]]:
    """Make the observations of one file. Also return the quantities that were chosen from it."""
    variable, value = keywords.get("variable"), keywords.get("value")
    if isinstance(data, FileContents):
        return _from_source(data, keywords)
    if isinstance(variable, Mapping):
        if isinstance(data, xr.Dataset):
            with data:
                data = data.compute()
        return _from_source(table_source(data, variable, value), keywords)
    if mapped := [name for name in BY_VARIABLE if isinstance(keywords.get(name), Mapping)]:
        raise ValueError(
            f"{mapped[0]}= is a mapping, so variable= must be one too, as in "
            "variable={'temp': 't2m'}."
        )
    observations = observations_of(QuantityTable(data, value), keywords)
    if isinstance(data, xr.Dataset):
        observations.set_close(data.close)
    return observations, []


def _from_source(
    source: FileContents, keywords: Keywords
) -> tuple[xr.Dataset, list[ChosenQuantity]]:
    choices = choose(source, keywords.get("variable"), keywords.get("value"))
    pieces, places = [], []
    for choice in choices:
        with prefixed_errors(repr(choice.name)):
            part = source.part(choice.name)
            piece = observations_of(part, keywords_for(choice, keywords))
            _check_has_errors(piece, choice, keywords)
        pieces.append(piece)
        places += [] if part.rows is None else [part.rows]
    joined = join(pieces, [repr(choice.name) for choice in choices])
    # The serial filters take observations in the order given, so the file's is kept.
    if len(places) > 1:
        joined = joined.isel(obs=np.argsort(np.concatenate(places)))
    if len(pieces) > 1:
        blank_calm_directions(joined)
    return joined, choices


def _check_has_errors(obs: xr.Dataset, choice: ChosenQuantity, keywords: Keywords) -> None:
    """Refuse a mapping of errors that forgets a variable, whose rows would then go unused."""
    given = {k: keywords[k] for k in BY_VARIABLE[:2] if isinstance(keywords.get(k), Mapping)}
    is_listed = any(name in errors for errors in given.values() for name in choice)
    if given and not is_listed and obs.sizes["obs"] and obs["error_std"].isnull().all():
        raise ValueError(
            f"The observation error is missing from {next(iter(given))}=. Add {choice.key!r} to it."
        )


def _check_mapping(variable: object) -> None:
    if isinstance(variable, Mapping):
        names = [*variable, *variable.values()]
        if not names or not all(isinstance(name, str) and name for name in names):
            raise ValueError(
                f"variable={variable!r} will not do. Map the file's names to the state's, as in "
                "{'TEMP': 'thetao'}."
            )


def _check_keys(keywords: Keywords, choices: list[ChosenQuantity]) -> list[str]:
    """Refuse the entries of mappings that had no effect. A pattern that had none gets a note."""
    variable, notes = keywords.get("variable"), []
    known = {name for choice in choices for name in choice if isinstance(name, str)}
    if isinstance(variable, Mapping):
        for key in (key for key in variable if key not in known):
            if "*" not in key:
                raise ValueError(
                    f"variable= names {key!r}, which is in none of the files. Correct it or, if "
                    f"it may be absent, write it as the pattern {f'*{key}'!r}."
                )
            notes.append(f"The pattern {key!r} in variable= matches nothing.")
        known |= {*variable, *variable.values()}
    for keyword in BY_VARIABLE:
        if isinstance(given := keywords.get(keyword), Mapping):
            for key in given.keys() - known:
                fix = suggestion(key, sorted(known))
                raise ValueError(f"{keyword}= names {key!r}, which is not a variable. {fix}")
    return notes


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


def _names(keywords: Keywords) -> tuple[str, ...]:
    """Return the file's names of the quantities that are asked for, as the user spelled them."""
    given = (
        keywords["value"] if isinstance(keywords.get("value"), str) else keywords.get("variable")
    )
    return (
        (given,) if isinstance(given, str) else tuple(given) if isinstance(given, Mapping) else ()
    )

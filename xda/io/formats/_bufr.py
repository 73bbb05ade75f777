"""Surface reports and soundings in BUFR, through pdbufr. Quantities go by ecCodes' keys."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from xda._arrays import as_text
from xda.io.formats._sources import FileContents, QuantityTable, RawColumns, as_table
from xda.io.tables._period_columns import BOUNDS_COLUMNS

_LAND, _SEA, _SOUNDING = 0, 1, 2  # BUFR's categories of data
_SENSOR = "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_DEPTHS = ("depthBelowSeaSurface", "depthBelowWaterSurface", "depthBelowLandSurface")
_IDENTIFIERS = ("WMO_station_id", "shipOrMobileLandStationIdentifier", "stationOrSiteName")
_NUMBERS = (
    "dataCategory", "latitude", "longitude", "latitudeDisplacement", "longitudeDisplacement",
    "timePeriod", "pressure", "geopotentialHeight", _SENSOR, *_ELEVATIONS, *_DEPTHS,
)  # fmt: skip
_RAIN = re.compile(r"totalPrecipitationPast(\d+)Hours?")
# pdbufr gives the periods of these without their units, which may be minutes or hours.
_OF_A_PERIOD = re.compile(r"^(max|min|evapo)|Period|Past\d|Change|Sunshine|^totalPrecipitation")


def is_bufr(path: Path, head: bytes) -> bool:
    """Tell whether a file starts with a BUFR message, perhaps after a bulletin's heading."""
    return bool(re.search(rb"(?s)BUFR...[\x02-\x04]", head[:256]))


def read_bufr(path: Path, wanted: Sequence[str]) -> FileContents:
    """View a file as quantities. It is searched only until the ``wanted`` keys are found."""
    units = _units_by_key(path, wanted)
    return FileContents(
        list(units), partial(_part, path, units), [k for k in units if k not in _NUMBERS]
    )


def _units_by_key(path: Path, wanted: Sequence[str]) -> dict[str, str]:
    try:
        import eccodes
        import pdbufr  # noqa: F401
    except ImportError:
        raise ImportError(f"Reading {path} needs pdbufr. Run: pip install pdbufr") from None
    units: dict[str, str] = {}
    try:
        with path.open("rb") as file:
            while not (wanted and units.keys() >= set(wanted)):
                if (message := eccodes.codes_bufr_new_from_file(file)) is None:
                    break
                units |= _units_in(message)
    except eccodes.CodesInternalError as error:
        raise _damaged(error) from None
    return {key: unit for key, unit in units.items() if not re.search("TABLE|CCITT", unit)}


def _units_in(message: int) -> dict[str, str]:
    """Return the units of each key in the data of a message, and release the message."""
    import eccodes

    units = {}
    try:
        eccodes.codes_set(message, "unpack", 1)
        keys = eccodes.codes_bufr_keys_iterator_new(message)
        while eccodes.codes_bufr_keys_iterator_next(keys):
            if first := re.fullmatch(r"#1#(\w+)", eccodes.codes_bufr_keys_iterator_get_name(keys)):
                units[first[1]] = eccodes.codes_get(message, f"{first[0]}->units")
        eccodes.codes_bufr_keys_iterator_delete(keys)
    finally:
        eccodes.codes_release(message)
    return units


def _damaged(error: Exception) -> ValueError:
    return ValueError(
        f"A BUFR message cannot be decoded ({error}). The file is damaged or cut short, or needs "
        "local tables that ecCodes lacks."
    )


def _reports(path: Path, key: str) -> pd.DataFrame:
    """Return a row for each value of a key, with the keys that say where and when it holds."""
    import eccodes
    import pdbufr

    numbers = list(dict.fromkeys([*_NUMBERS, key]))
    columns = [*numbers, "data_datetime", *_IDENTIFIERS]
    try:
        frame: pd.DataFrame = pdbufr.read_bufr(path, columns=columns, required_columns=[key])
    except eccodes.CodesInternalError as error:
        raise _damaged(error) from None
    frame = frame.reindex(columns=columns).astype(dict.fromkeys(numbers, float))
    return frame[frame[key].notna()]


def _part(path: Path, units: dict[str, str], key: str) -> QuantityTable:
    if key == "pressure" or (_OF_A_PERIOD.search(key) and not _RAIN.fullmatch(key)):
        raise ValueError(
            "This key is a level, or a statistic over a period, which xda does not read from BUFR. "
            "Read it with pdbufr, and pass it to xda.make_observations with time_bounds=."
        )
    reports = _reports(path, key)
    positions = _positions(reports, key)
    values = reports[key].to_numpy()
    columns: RawColumns = {
        name: (as_text(reports[name].to_numpy()), {})
        for name in _IDENTIFIERS
        if reports[name].notna().any()
    }
    # A balloon's levels do not stand on the station's ground.
    elevation = _first_of(reports, _ELEVATIONS).where(reports["dataCategory"] != _SOUNDING)
    if elevation.notna().any():
        columns["elevation"] = elevation.to_numpy(), {"units": "m"}
    if rain := _RAIN.fullmatch(key):
        ends = positions["time"][0] - np.timedelta64(int(rain[1]), "h"), positions["time"][0]
        columns |= {name: (one, {}) for name, one in zip(BOUNDS_COLUMNS, ends, strict=True)}
        columns["cell_method"] = np.full(len(values), "sum"), {}
        values = values.clip(0)  # -0.1 stands for a trace
    if key.startswith("windDirection"):  # north is 360, and 0 is calm or variable
        values = np.where(values == 0, np.nan, values)
    columns["value"] = values, {"units": units[key]}
    # pdbufr repeats a value whenever a later key, such as another quantity's period, changes.
    rows = pd.DataFrame(
        {name: one for name, (one, _) in (columns | positions).items()}
    ).duplicated()
    columns, positions = (
        {name: (one[~rows], attrs) for name, (one, attrs) in group.items()}
        for group in (columns, positions)
    )
    return QuantityTable(as_table(columns, positions, "report {}".format))


def _first_of(reports: pd.DataFrame, keys: Sequence[str]) -> "pd.Series[float]":
    return reports[list(keys)].bfill(axis=1)[keys[0]]


def _positions(reports: pd.DataFrame, key: str) -> RawColumns:
    """Place the reports. A balloon drifts, and takes its time, on the way up."""
    category = reports["dataCategory"]
    aloft = category == _SOUNDING
    has_level = _first_of(reports, ("pressure", "geopotentialHeight")).notna()
    if not category.isin((_LAND, _SEA, _SOUNDING)).all() or (
        aloft.any() and not has_level[aloft].any()
    ):
        raise ValueError(
            "xda reads surface reports, and soundings by pressure or geopotential height. Read "
            "other BUFR with pdbufr, and pass the table to xda.make_observations."
        )
    drift = reports[["latitudeDisplacement", "longitudeDisplacement", "timePeriod"]]
    north, east, seconds = drift.where(aloft).fillna(0).to_numpy().T
    time = pd.to_datetime(reports["data_datetime"]) + pd.to_timedelta(seconds, "s")
    positions: RawColumns = {
        "latitude": (reports["latitude"].to_numpy() + north, {}),
        "longitude": (reports["longitude"].to_numpy() + east, {}),
        "time": (time.to_numpy("M8[ns]"), {}),
    }
    # In BUFR a level holds until it is replaced, so each counts only for the keys that it is for.
    is_in_air = bool(re.match("(air|dewpoint)Temperature|wind|relativeHumidity", key))
    is_below = bool(re.search("(?i)water|ocean|sea(?!Level)|soil|salinity|current", key))
    levels = {
        "pressure": (reports["pressure"].where(aloft), {"units": "Pa"}),
        "altitude": (reports["geopotentialHeight"].where(aloft), {"units": "m"}),
        "height": (
            reports[_SENSOR].where((category == _LAND) & is_in_air),
            {"units": "m", "standard_name": "height"},
        ),
        "depth": (
            _first_of(reports, _DEPTHS).where(~aloft & is_below),
            {"units": "m", "positive": "down"},
        ),
    }
    return positions | {n: (z.to_numpy(), a) for n, (z, a) in levels.items() if z.notna().any()}

"""Argo profile files, with their data modes and quality flags."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.io.formats._netcdf import described, quantity_of, unpacked
from xda.io.formats._sources import FileContents, QuantityTable, RawColumns, as_table
from xda.io.tables._flag_meanings import QualityFlag, is_among

_CELLS = ("N_PROF", "N_LEVELS")
_GOOD: tuple[int, ...] = (1, 2)  # good, and probably good
_GOOD_POSITION = (1, 2, 5, 8)  # also changed, and estimated, as under ice
# The files call PSAL sea_water_salinity, though it is on the practical scale.
_STANDARD_NAMES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}
_CARRIED = ("PLATFORM_NUMBER", "CYCLE_NUMBER", "DIRECTION")


def is_argo(raw: xr.Dataset) -> bool:
    """Tell whether a file holds Argo profiles."""
    has_modes = "DATA_MODE" in raw.variables or "PARAMETER_DATA_MODE" in raw.variables
    return has_modes and "PRES" in raw.variables and raw.variables["PRES"].dims == _CELLS


def read_argo(path: Path, raw: xr.Dataset) -> FileContents:
    """View a core, biogeochemical or synthetic profile file as quantities."""
    if lacking := [n for n in ("JULD", "LATITUDE", "LONGITUDE") if n not in raw.variables]:
        raise ValueError(f"The Argo file lacks {listed(lacking)}. Copy it again, whole.")
    names = [
        str(name)
        for name, variable in raw.variables.items()
        if variable.dims == _CELLS and f"{name}_QC" in raw.variables
    ]
    defaults = [name for name in names if name != "PRES" and not name.endswith("_ADJUSTED")]
    return FileContents(names, partial(_part, path, raw), defaults)


def depth_from_pressure(decibars: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return metres below the surface of a standard ocean (UNESCO, 1983).

    >>> float(depth_from_pressure(np.array(10000.0), np.array(30.0)).round(3))
    9712.653
    """
    x = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * decibars
    return np.asarray(
        np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], decibars) / gravity
    )


def _cells(path: Path, raw: xr.Dataset, name: str, blank: float | str = np.nan) -> np.ndarray:
    """Return a variable on (profile, level); blank if the file has none of that name."""
    shape = raw.variables["PRES"].shape
    if name not in raw.variables:
        return np.full(shape, blank)
    variable = raw.variables[name]
    if variable.dims not in (_CELLS, _CELLS[:1]):
        raise ValueError(f"{name!r} lies on {variable.dims}, not on {_CELLS}. Copy the file again.")
    values = unpacked(path, name, variable)
    return np.broadcast_to(values if values.ndim == 2 else values[:, None], shape)


def _modes(path: Path, raw: xr.Dataset, name: str) -> np.ndarray:
    """Return each profile's data mode, which in biogeochemical files differs by parameter."""
    if "PARAMETER_DATA_MODE" not in raw.variables or "STATION_PARAMETERS" not in raw.variables:
        return _cells(path, raw, "DATA_MODE", "R")
    modes, parameters = (
        unpacked(path, key, raw.variables[key])
        for key in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS")
    )
    own = parameters == name
    found = np.where(own.any(axis=1), modes[np.arange(len(own)), own.argmax(axis=1)], "R")
    return np.broadcast_to(found[:, None], raw.variables["PRES"].shape)


def _best(path: Path, raw: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values that the data mode calls for, their flags, and which were withdrawn."""
    measured = _cells(path, raw, name).astype(float)
    flags = _cells(path, raw, f"{name}_QC", "1")  # biogeochemical files have none for PRES
    if f"{name}_ADJUSTED" not in raw.variables:
        return measured, flags, np.zeros(measured.shape, bool)
    is_adjusted = np.isin(_modes(path, raw, name), ("A", "D"))
    adjusted = _cells(path, raw, f"{name}_ADJUSTED")
    # Delayed-mode control blanks a bad value. It is reported as rejected, with its raw value.
    withdrawn = is_adjusted & np.isnan(adjusted) & np.isfinite(measured)
    flags = np.where(is_adjusted, _cells(path, raw, f"{name}_ADJUSTED_QC", ""), flags)
    return np.where(is_adjusted & ~withdrawn, adjusted, measured), flags, withdrawn


def _part(path: Path, raw: xr.Dataset, name: str) -> QuantityTable:
    base = name.removesuffix("_ADJUSTED")
    (values, flags, withdrawn), (pressure, pressure_flags, unplaced) = (
        _best(path, raw, key) for key in (name, "PRES")
    )
    kept = ~np.isnan(values)

    def column(key: str) -> np.ndarray:
        return np.asarray(_cells(path, raw, key)[kept])

    judged = [(f"{name}_QC", flags[kept], _GOOD), ("PRES_QC", pressure_flags[kept], _GOOD)]
    judged += [(k, column(k), _GOOD_POSITION) for k in ("POSITION_QC", "JULD_QC") if k in raw]
    checks = [
        QualityFlag(k, codes, is_among(codes, good), good != _GOOD) for k, codes, good in judged
    ]
    blanked = (withdrawn | unplaced)[kept]
    checks.append(QualityFlag("no adjusted value", blanked, ~blanked, fixed=True))
    units = {"units": raw.variables[name].attrs.get("units", "")}
    quantity = quantity_of(raw.variables[name])
    if base in _STANDARD_NAMES:
        quantity["standard_name"] = _STANDARD_NAMES[base]
    columns: RawColumns = {
        "value": (values[kept], quantity),
        "data_mode": (_modes(path, raw, base)[kept], {}),
        "value_qc": (flags[kept], {}),
        "pressure_qc": (pressure_flags[kept], {}),
        **{k.lower(): (column(k), {}) for k in (*_CARRIED, "POSITION_QC", "JULD_QC") if k in raw},
    }
    if f"{base}_ADJUSTED_ERROR" in raw.variables:
        columns["adjusted_error"] = (column(f"{base}_ADJUSTED_ERROR"), units)
    latitude = column("LATITUDE").astype(float)
    with np.errstate(all="ignore"):
        depth = depth_from_pressure(pressure[kept], latitude)
    positions: RawColumns = {
        "latitude": (latitude, {}),
        "longitude": (column("LONGITUDE"), {}),
        "time": (column("JULD"), described(raw.variables["JULD"])),
        "pressure": (pressure[kept], {"standard_name": "sea_water_pressure", "units": "dbar"}),
        "depth": (depth, {"standard_name": "depth", "units": "m", "positive": "down"}),
    }
    cells = np.argwhere(kept)
    table = as_table(columns, positions, lambda row: f"{name}{cells[row].tolist()}", checks)
    return QuantityTable(table)

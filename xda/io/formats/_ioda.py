"""JEDI IODA files, in the camelCase and the snake_case naming."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda.io.formats._netcdf import described, quantity_of, unpacked
from xda.io.formats._sources import FileContents, QuantityTable, RawColumns, as_table
from xda.io.tables._flag_meanings import QualityFlag, by_meanings, failing
from xda.quantities._units import units_of

#: Variables by group, then by name. The root is the group "".
Groups = dict[str, dict[str, xr.Variable]]

# MetaData's names for each position, in lower case and without underscores, the best first.
_POSITIONS = {
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "time": ("datetime",),
    "pressure": ("pressure", "airpressure"),
    "height": ("height",),
    "depth": ("depth", "depthbelowwatersurface"),
    "channel": ("sensorchannelnumber", "sensorchannel"),
}
_UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}
_CHANNELS = ("Channel", "nchans")
#: IODA fixes no scale for PreQC. These are the least and the greatest usable code, by converter.
_PREQC = {
    "gds2_sst2ioda": (0, 1),  # 5 minus GHRSST's quality_level: best, and acceptable
    "modis_aod2ioda": (2, 3),  # MODIS's confidence: good, and very good
}
_NCEP = re.compile(r"gsi_?ncdiag|prepbufr")
_NCEP_MARKS = (0, 3)
_MEMBER = re.compile(r"(hofx\d*)_(\d+)", re.IGNORECASE)


def is_ioda(root: xr.Dataset, groups: list[str]) -> bool:
    """Tell whether a file is IODA. The oldest have no groups, and names such as ``t@ObsValue``."""
    return "ObsValue" in groups or any(str(name).endswith("@ObsValue") for name in root.variables)


def read_ioda(path: Path, datasets: dict[str, xr.Dataset]) -> FileContents:
    """View the variables of ``ObsValue`` as quantities, given the file's groups by name."""
    groups: Groups = defaultdict(dict)
    for group, dataset in datasets.items():
        for label, variable in dataset.variables.items():
            name, _, suffix = str(label).partition("@")
            groups[suffix or group][name] = variable
    names = [n for n, v in groups["ObsValue"].items() if v.dtype.kind in "fiu" and v.dims]
    converter = str(datasets[""].attrs.get("converter", "")).lower()
    return FileContents(names, partial(_part, path, groups, converter), names, reads_all=True)


def _columns(path: Path, groups: Groups, name: str) -> tuple[RawColumns, RawColumns]:
    """Return a variable's column from each group that has it, and the columns of metadata."""
    sizes = groups["ObsValue"][name].sizes

    def fits(variable: xr.Variable) -> bool:
        return all(sizes.get(dim) == size for dim, size in variable.sizes.items())

    def column(group: str, key: str) -> tuple[np.ndarray, Attributes]:
        variable = groups[group][key]
        values = xr.Variable(variable.dims, unpacked(path, f"{group}/{key}", variable))
        return values.set_dims(dict(sizes)).transpose(*sizes).values.ravel(), described(variable)

    for group in ("ObsError", "PreQC", "QualityMarker"):
        if name in groups[group] and not fits(groups[group][name]):
            raise ValueError(f"{group}/{name} has another shape than ObsValue/{name}. Correct it.")
    alike = [g for g, held in groups.items() if name in held and fits(held[name])]
    own = {group: column(group, name) for group in alike if group not in ("", "MetaData")}
    metadata = {
        key: column(group, key)
        for group in ("VarMetaData", "MetaData")
        for key, variable in groups[group].items()
        if fits(variable)
    }
    for dim in _CHANNELS:
        if dim in sizes and dim in groups[""]:
            metadata["channel"] = column("", dim)
    return own, metadata


def _positions(columns: RawColumns) -> tuple[RawColumns, RawColumns]:
    """Split the columns of MetaData into the positions and the rest."""
    metadata = dict(columns)
    by_spelling = {key.lower().replace("_", ""): key for key in sorted(metadata, reverse=True)}
    positions: RawColumns = {}
    for position, spellings in _POSITIONS.items():
        keys = [by_spelling[s] for s in (*spellings, position) if s in by_spelling]
        if not keys:
            continue
        values, attrs = metadata.pop(keys[0])
        metadata.pop(position, None)
        units = str(attrs.get("units", "")).strip() or _UNITS.get(position, "")
        if position == "time" and values.dtype.kind in "fiu" and " since " not in units:
            raise ValueError(
                f"MetaData/{keys[0]} holds numbers with units={units!r}, and no origin. Give it "
                "units such as 'seconds since 1970-01-01T00:00:00Z'."
            )
        has_units = units and values.dtype.kind in "fiu" and position != "channel"
        positions[position] = (values, {"units": units} if has_units else {})
    if "height" in positions:
        values, attrs = positions["height"]
        positions["height"] = values, {**attrs, "standard_name": "altitude"}
    if "depth" in positions:
        values, attrs = positions["depth"]
        positions["depth"] = values, {**attrs, "positive": "down"}
    return positions, metadata


def _judged(
    group: str, codes: np.ndarray, flag: xr.Variable, scale: tuple[int, int] | None
) -> QualityFlag:
    """Judge a flag by its stated meanings, or else by the least and the greatest usable code."""
    check = by_meanings(group, codes, flag)
    if check.passed is not None or codes.dtype.kind not in "fiu" or scale is None:
        return check
    return QualityFlag(group, codes, ~((codes < scale[0]) | (codes > scale[1])))


def _pre_qc_scale(groups: Groups, converter: str, is_radiance: bool) -> tuple[int, int] | None:
    """Return the scale of the program that wrote PreQC, if that is known."""
    if _NCEP.search(converter) or any(group.startswith("Gsi") for group in groups):
        return (0, 0) if is_radiance else _NCEP_MARKS
    return next((scale for name, scale in _PREQC.items() if name in converter), None)


def _verdicts(own: RawColumns) -> list[QualityFlag]:
    """Return JEDI's own verdict, if the file is its output. The last outer loop's is final."""
    loops = sorted((len(g), g) for g in own if re.fullmatch(r"EffectiveQC\d*", g))
    return [QualityFlag(g, own[g][0], own[g][0] == 0, fixed=True) for _, g in loops[-1:]]


def _part(path: Path, groups: Groups, converter: str, name: str) -> QuantityTable:
    variable = groups["ObsValue"][name]
    own, metadata = _columns(path, groups, name)
    positions, metadata = _positions(metadata)
    checks = _verdicts(own)
    is_radiance = "channel" in positions or name.lower().startswith("brightness")
    scales = {"QualityMarker": _NCEP_MARKS, "PreQC": _pre_qc_scale(groups, converter, is_radiance)}
    for group in (group for group in scales if group in own):
        checks.insert(0, _judged(group, own[group][0], groups[group][name], scales[group]))
    values = own.pop("ObsValue")[0]
    units = units_of(variable) or ""
    columns: RawColumns = {
        "value": (values, quantity_of(variable) | {"units": "1" if units == "unitless" else units})
    }
    if "ObsError" in own:
        errors, attrs = own.pop("ObsError")
        # Converters write zero where there is nothing to use.
        flagged = [c._replace(passed=c.codes == 0) if c.passed is None else c for c in checks]
        idle = (errors <= 0) & (np.isnan(values) | failing(flagged, len(values)))
        differs = attrs.get("units", units) not in (units, "unitless")
        stated = {"units": attrs["units"]} if differs else {}
        columns["error_std"] = (np.where(idle, np.nan, errors), stated)
    members: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for match in filter(None, map(_MEMBER.fullmatch, list(own))):
        members[match[1]][int(match[2])] = own.pop(match[0])[0]
    ensembles = {
        key: np.stack([found[number] for number in sorted(found)], axis=1)
        for key, found in members.items()
    }

    def place(row: int) -> str:
        return f"{name}{[int(i) for i in np.unravel_index(row, variable.shape)]}"

    table = as_table(metadata | own | columns, positions, place, checks)
    return QuantityTable(table, ensembles=ensembles)

"""GRIB files as Datasets, with each field on its own levels."""

import tempfile
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import xarray as xr

from xda._arrays import Attributes
from xda.geometry._names import reference
from xda.io._lazy_reading import damaged

Keys = Mapping[str, object]


def open_grib(path: Path, options: Attributes) -> list[xr.Dataset]:
    """Open a file lazily: as one Dataset, or as a control forecast and the perturbed ones."""
    from eccodes import CodesInternalError  # type: ignore[import-untyped]

    options = dict(options)
    # By default cfgrib leaves an index beside the file, and skips variables that do not fit.
    backend = {"errors": "raise"} | options.pop("backend_kwargs", {})
    own = ("filter_by_keys", "indexpath", "read_keys", *backend)
    backend |= {key: options.pop(key) for key in own if key in options}
    # On some projections, only these flags say whether winds are given along the grid's axes.
    backend["read_keys"] = [*backend.get("read_keys", ()), "resolutionAndComponentFlags"]
    with tempfile.TemporaryDirectory() as folder:
        backend.setdefault("indexpath", str(Path(folder, "{short_hash}.idx")))
        keys = backend.pop("filter_by_keys", {})
        try:
            return _GribFile(path, backend, {"decode_timedelta": True} | options).forecasts(keys)
        except (EOFError, CodesInternalError) as error:
            raise damaged(path, error) from error


@dataclass(frozen=True)
class _GribFile:
    path: Path
    backend: Attributes
    options: Attributes

    def _read(self, keys: Keys) -> xr.Dataset:
        backend = {**self.backend, "filter_by_keys": dict(keys)}
        return xr.open_dataset(self.path, engine="cfgrib", backend_kwargs=backend, **self.options)

    def _values_of(self, key: str, keys: Keys) -> list[object]:
        """List the values that a key has in the messages that other keys select."""
        import cfgrib  # type: ignore[import-untyped]

        index = cfgrib.dataset.open_fileindex(
            cfgrib.FileStream(str(self.path)),
            self.backend["indexpath"],
            sorted({"dataType", "paramId", "typeOfLevel", *keys}),
            filter_by_keys=dict(keys),
        )
        return list(index[key])

    def _refusal(self, reason: object) -> ValueError:
        return ValueError(
            f"paths: the fields of {str(self.path)!r} do not form one Dataset. Choose among them "
            f"with filter_by_keys=, such as {{'typeOfLevel': 'surface'}}. cfgrib: {reason}"
        )

    def forecasts(self, keys: Keys) -> list[xr.Dataset]:
        """Read the messages that the keys select."""
        import cfgrib

        try:
            return [self._read(keys)]
        except cfgrib.DatasetBuildError:
            kinds = self._values_of("dataType", keys)
        try:
            if len(kinds) == 1 or not set(kinds) <= {"cf", "pf", "fc"}:
                return [self._by_level(keys)]
            parts = [self._by_level({**keys, "dataType": kind}) for kind in kinds]
        except cfgrib.DatasetBuildError as error:
            raise self._refusal(error.args[0]) from error
        return sorted(parts, key=lambda part: part.sizes.get("number", 0))

    def _by_level(self, keys: Keys) -> xr.Dataset:
        """Read each parameter on each kind of level, and join them under names that differ."""
        joined = xr.Dataset()
        for parameter in self._values_of("paramId", keys):
            own = {**keys, "paramId": parameter}
            kinds = sorted(map(str, self._values_of("typeOfLevel", own)))
            parts = {kind: self._read(own | {"typeOfLevel": kind}) for kind in kinds}
            # The field with most levels keeps the parameter's name.
            for kind in sorted(kinds, key=lambda kind: -parts[kind].sizes.get(kind, 1)):
                part = _renamed(parts[kind], kind, joined)
                try:
                    joined = xr.merge(
                        [joined, part], "equals", "exact", combine_attrs="drop_conflicts"
                    )
                except ValueError as error:
                    raise self._refusal(f"{list(part.data_vars)} on {kind}: {error}") from error
        return joined


def _renamed(part: xr.Dataset, kind: str, joined: xr.Dataset) -> xr.Dataset:
    """Rename a field, and its levels, where others already have those names."""
    names: dict[Hashable, str] = {}
    for name in part.data_vars:
        if name in joined:
            options = (f"{name}_{kind}" + f"_{n}" * (n > 1) for n in count(1))
            names[name] = next(option for option in options if option not in joined)
    if kind in part.coords:
        levels = part.variables[kind]
        options = (kind + f"_{n}" * (n > 1) for n in count(1))
        names[kind] = next(
            n for n in options if n not in joined or levels.equals(joined[n].variable)
        )
    part = part.rename({old: new for old, new in names.items() if old != new})
    for name in part.data_vars:
        variable = part.variables[name]
        words = [names.get(word, word) for word in reference(variable, "coordinates").split()]
        variable.encoding["coordinates"] = " ".join(words)
    return part

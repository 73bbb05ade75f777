"""A run's state as a file, and the checks that a run which resumes from it is the same run."""

import dataclasses
import hashlib
import json
import os
import re
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from xda._arrays import Array, computed
from xda._messages import prefixed_errors
from xda._settings import Json, Setting
from xda._version import check_format
from xda.cycling._forecast import with_values
from xda.geometry._labels import matched
from xda.geometry._layout import Layout
from xda.io.ensemble._slabs import SLAB_BYTES
from xda.io.write._datasets import write_groups
from xda.kernels._noise import key_of
from xda.quantities._units import units_of

_RUN = "xda_checkpoint"
_CONTENT = "sha256:"


@dataclass(frozen=True, eq=False, repr=False)
class CycleResult:
    """What `cycle` returns with ``full_output=True``, and what a checkpoint holds.

    Attributes
    ----------
    analysis : Dataset
        The last analysis.
    statistics : Dataset
        On ``cycle``: the ``members`` whose forecasts succeeded; ``observations_used`` and
        ``observations_rejected``; ``prior_misfit``, ``analysis_misfit``,
        ``prior_spread`` and ``analysis_spread`` at the observations, in units
        of their errors; and ``innovation_ratio``, which is near 1 if spread and errors are right.
    learned : Dataset
        What adaptive methods had learned at the end.
    smoothed : Dataset or None
        With ``lag``, the last ``lag + 1`` analyses on ``cycle``, each corrected with all the
        observations since its time.
    """

    analysis: xr.Dataset
    statistics: xr.Dataset
    learned: xr.Dataset
    smoothed: xr.Dataset | None = None

    def __repr__(self) -> str:
        cycles = self.statistics.sizes.get("cycle", 0)
        title = f"{self.analysis.attrs.get('xda_method')}, {cycles} cycles"
        means = [f"{name}: {float(v.mean()):.3g}" for name, v in self.statistics.items()]
        if outside := self.statistics.attrs.get("xda_observations_outside"):
            means.append(f"{outside} observations lie in no cycle's window.")
        return "\n".join([f"<xda.CycleResult: {title}>", *means])


class _RunRecord(TypedDict):
    """What identifies a run, and how far it has come."""

    #: The first ensemble. Release 0.2.0 wrote "ensemble", which does not know of labels.
    labelled_ensemble: NotRequired[str]
    ensemble: NotRequired[str]
    model: dict[str, Json]
    method: str
    seed: int
    start: str
    settings: dict[str, Json]
    cycles: int
    digest: str  # of the past observations
    columns: NotRequired[list[str]]  # that the digest covers, besides the usual ones
    #: The content of the settings that hold data, and of the files of observations.
    data: NotRequired[dict[str, Json]]


def _run_of(path: Path) -> _RunRecord:
    """Return the description of the run that wrote a file."""
    foreign = f"{os.fspath(path)!r} is not a checkpoint of xda.cycle or esmda. Give another path."
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as root:
            attrs = root.attrs
    except (FileNotFoundError, PermissionError):
        raise
    except OSError as error:
        raise ValueError(foreign) from error
    check_format(attrs, path)
    if _RUN not in attrs:
        raise ValueError(foreign)
    return json.loads(attrs[_RUN])


def _load(path: Path, group: str | None = None, decode: bool = True) -> xr.Dataset:
    ds = xr.load_dataset(
        path, engine="netcdf4", group=group, decode_timedelta=True, mask_and_scale=decode
    )
    ds.attrs.pop(_RUN, None)
    return ds


def open_learned(path: Path, group: str | None, like: xr.Dataset) -> xr.Dataset:
    """Open what has been learned. Its large fields stay on the disk, in the chunks of a state."""
    ds = xr.open_dataset(path, engine="netcdf4", group=group, decode_timedelta=True, cache=False)
    lazy = (one for one in like.data_vars.variables.values() if one.chunks)
    chunks = {dim: sizes for one in lazy for dim, sizes in one.chunksizes.items()}
    if ds.nbytes <= SLAB_BYTES or not chunks:
        with ds:
            return ds.load().drop_encoding()
    for name, variable in dict(ds.data_vars.variables).items():
        own = {dim: chunks[dim] for dim in variable.dims if dim in chunks}
        ds[name] = (
            variable.chunk(own, name=f"xda-learned-{uuid.uuid4().hex}") if own else variable.load()
        )
    return ds.drop_encoding()


def open_checkpoint(path: str | os.PathLike[str]) -> CycleResult:
    """Read the checkpoint of `cycle` into memory, also while the run goes on.

    Parameters
    ----------
    path : str or path
        The file. That in the folder of an `ExternalModel`'s run has no states: those are in the
        members' folders.

    Returns
    -------
    CycleResult
        The run so far.

    Examples
    --------
    >>> import xda
    >>> xda.open_checkpoint("run.nc").statistics.innovation_ratio  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    has_lag, analysis = _run_of(path)["settings"].get("lag"), _load(path)
    smoothed = _load(path, "smoothed") if has_lag and analysis.data_vars else None
    return CycleResult(analysis, _load(path, "statistics"), _load(path, "learned"), smoothed)


def checksum(content: bytes) -> str:
    """Identify some content in the record of a run."""
    return _CONTENT + hashlib.sha256(content).hexdigest()[:16]


def _bits(array: Array) -> Array:
    return np.where(np.isnan(array), 0, array).astype(np.float64).view(np.uint64)


def _labelled_sum(values: Array, dims: Sequence[Hashable], ds: xr.Dataset) -> Array:
    """Add up the bits of an array, with a weight for each label."""
    total = _bits(values)
    total = total ^ (total >> np.uint64(32))
    for dim in reversed(dims):
        index = ds.indexes.get(dim)
        is_ordered = index is not None and index.is_unique and index.nlevels == 1
        rank = np.argsort(index.argsort()) if is_ordered else np.arange(total.shape[-1])  # type: ignore[union-attr]
        weights = pd.util.hash_array(rank.astype(np.uint64) ^ key_of(str(dim)))
        total = (total * (weights | np.uint64(1))).sum(axis=-1)
    return total


def content_of(value: object) -> list[Json]:
    """Identify all the data in a setting by their content, wherever they were read from."""
    if isinstance(value, Setting) and dataclasses.is_dataclass(value):
        value = value.arguments()
    if isinstance(value, xr.DataArray | xr.Variable):
        value = xr.DataArray(value).to_dataset(name="xda_values")
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [digest for item in value for digest in content_of(item)]
    if not isinstance(value, xr.Dataset):
        return []
    parts: list[object] = [value.attrs.get("xda_localization")]
    for name in sorted(value.variables, key=str):
        variable = value.variables[name]
        values = variable.data
        if variable.dtype.kind not in "biuf":
            values = np.reshape(
                [key_of(str(one)) >> 11 for one in variable.values.flat], variable.shape
            )
        dims = variable.dims
        if hasattr(getattr(values, "_meta", values), "nnz"):  # a sparse array
            entries = variable.compute().data.asformat("coo")
            values, dims = np.vstack([entries.coords, entries.data]), ("row", "entry")
        (total,) = computed(_labelled_sum(values, dims, value))
        parts.append([str(name), units_of(variable), int(total)])
    return [checksum(json.dumps(parts).encode())]


def settings_data(settings: Mapping[str, object]) -> dict[str, Json]:
    """Identify the content of each of a filter's keywords that holds data."""
    contents = {name: content_of(value) for name, value in settings.items() if name != "previous"}
    return {name: content for name, content in contents.items() if content}


def labelled_digest(first: xr.Dataset, layout: Layout) -> str:
    """Identify an ensemble by the value at each label, whatever their order and the chunks."""
    arrays = layout.arrays(first)
    sums = {
        str(name): _labelled_sum(arrays[name], [layout.member, *field.sizes], first)
        for name, field in layout.fields.items()
    }
    named = sorted(zip(sums, map(int, computed(*sums.values())), strict=True))
    return hashlib.sha256(json.dumps(named).encode()).hexdigest()


def _unlabelled_digest(first: xr.Dataset, layout: Layout) -> str:
    """Identify an ensemble as the checkpoints of release 0.2.0 do."""
    names = [name for name, field in layout.fields.items() if not field.integers]
    arrays = layout.arrays(first)
    sums = [_bits(arrays[name]).sum(axis=tuple(range(1, arrays[name].ndim))) for name in names]
    shapes = [(str(name), *layout.fields[name].sizes.values()) for name in names]
    text = json.dumps([shapes, [np.asarray(total).tolist() for total in computed(*sums)]])
    return hashlib.sha256(text.encode()).hexdigest()


def _without_tokens(value: Json) -> Json:
    """Drop the tokens of data, which change with dask's version and with a file's date."""
    if isinstance(value, dict):
        if value.get("type") == "reference":
            return re.sub(r" [0-9a-f]{32}$", "", str(value["to"]))
        return {key: _without_tokens(item) for key, item in value.items()}
    return list(map(_without_tokens, value)) if isinstance(value, list) else value


class Checkpoint:
    """One netCDF file: the last analysis at its root, and groups ``statistics`` and ``learned``."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'checkpoint={path!r} will not do. Give a path such as "run.nc".')
        self.path = Path(path).expanduser().resolve()
        #: The description of the run that wrote it; None if there is no file yet.
        self.run = _run_of(self.path) if self.path.exists() else None

    def refuse(self, difference: str) -> ValueError:
        """Describe a mismatch."""
        return ValueError(
            f"checkpoint={str(self.path)!r} is from another run: {difference}. Repeat that run's "
            "call to resume it, or give another path to start afresh."
        )

    def describe(self, first: xr.Dataset, layout: Layout, model: object) -> dict[str, Json]:
        """Identify a first ensemble and the numbers of a model. Refuse another ensemble."""
        digest = labelled_digest(first, layout)
        if self.run is not None and "labelled_ensemble" in self.run:
            is_same = self.run["labelled_ensemble"] == digest
        else:
            is_same = not self.run or self.run["ensemble"] == _unlabelled_digest(first, layout)
        if not is_same:
            raise self.refuse("it started from another ensemble")
        return {"labelled_ensemble": digest, "model": self._described(model)}

    def _described(self, model: object) -> dict[str, Json]:
        fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
        values = {field.name: getattr(model, field.name) for field in fields}
        return {name: v for name, v in values.items() if isinstance(v, int | float)}

    def compare(self, run: dict[str, Json], defaults: Mapping[str, Json]) -> None:
        """Refuse to resume with another start, model, method, seed or setting."""
        assert self.run is not None
        before, now = (json.loads(json.dumps(one)) for one in (self.run, run))
        if before["start"] != now["start"]:
            raise self.refuse(f"it started from another ensemble, at {before['start']}")
        pairs = [(name, before[name], now[name]) for name in ("method", "seed")]
        # A keyword that a run did not record, perhaps as its release lacked it, had its default.
        for one in (before, now):
            one["settings"] = {**defaults, **one["settings"]}
        for group in ("settings", "model", "data"):
            ours, theirs = now.get(group, {}), before.get(group, {})
            pairs += [(name, old, ours[name]) for name, old in theirs.items() if name in ours]
        for name, old, new in pairs:
            if _without_tokens(old) == _without_tokens(new):
                continue
            if _CONTENT in str(old):
                raise self.refuse(f"the content of {name} has changed")
            raise self.refuse(f"that had {name}={old!r}, and this has {new!r}")

    def read(self, like: xr.Dataset, layout: Layout, time: Hashable) -> CycleResult:
        """Return the saved values, undecoded and so exact, with the labels of the first state."""
        with prefixed_errors(f"checkpoint={str(self.path)!r} does not fit the ensemble"):
            saved = matched(_load(self.path, decode=False), like, layout)
            learned = matched(self._learned(like), like, layout)
        variables = {}
        for name, variable in like.variables.items():
            if name in like.xindexes or name == time or name not in saved.variables:
                continue
            values = saved.variables[name].transpose(*variable.dims).values
            variables[name] = with_values(variable, values)
        kept = {k: v for k, v in saved.attrs.items() if k.startswith("xda_") or k == "history"}
        attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in kept.items()}
        own = {k: v for k, v in like.attrs.items() if not str(k).startswith("xda_")}
        analysis = like.assign(variables)
        analysis.attrs = own | attrs
        return CycleResult(analysis, _load(self.path, "statistics"), learned)

    def _learned(self, like: xr.Dataset) -> xr.Dataset:
        return _load(self.path, "learned")

    def read_group(self, name: str) -> xr.Dataset:
        """Return one group of the file, undecoded."""
        return _load(self.path, name, decode=False)

    def write(self, result: CycleResult, run: dict[str, Json]) -> None:
        """Replace the file, which at any moment is the old one or the new one, and whole."""
        analysis = result.analysis.drop_encoding().assign_attrs({_RUN: json.dumps(run)})
        groups = {"statistics": result.statistics, "learned": result.learned.drop_encoding()}
        if result.smoothed is not None:
            groups["smoothed"] = result.smoothed.drop_encoding()
        write_groups({"/": analysis, **groups}, self.path, progress=False)
        self.run = json.loads(json.dumps(run))

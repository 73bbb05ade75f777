"""Local Zarr stores, which are read only while they are whole and unchanged."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from xda._arrays import Attributes
from xda.io._lazy_reading import changed, damaged, reading
from xda.io.write._staging import is_zarr


def open_store(path: Path, options: Attributes) -> xr.Dataset:
    """Open a store lazily, without dask."""
    if path.is_dir() and not is_zarr(path):
        raise damaged(path, "it has no metadata at its root")
    options = {"consolidated": False, **options}
    try:
        store = UnchangedStore(path) if path.is_dir() else path
        return xr.open_dataset(store, engine="zarr", **options)  # type: ignore[arg-type]
    except (json.JSONDecodeError, RuntimeError) as error:  # the metadata, or a chunk of an axis
        raise damaged(path, error) from error


def check_chunks(paths: Sequence[Path], names: Sequence[str], group: str | None) -> None:
    """Refuse a member's store that lacks a chunk of a variable which most members have.

    Zarr leaves out a chunk that has only the fill value, and reads a lost one as that. So the chunk
    counts as lost only if the others agree on the cells that have values, as they do for a coast
    and not for patches of rain.
    """
    for name in names:
        within = f"{group or ''}/{name}".strip("/")
        arrays = {
            p: zarr.open_array(p, path=within, mode="r") for p in paths if (p / within).is_dir()
        }
        if len({(array.shape, array.shards or array.chunks) for array in arrays.values()}) != 1:
            continue
        first = next(iter(arrays.values()))
        sizes = first.shards or first.chunks
        for index in np.ndindex(
            *(-(-n // size) for n, size in zip(first.shape, sizes, strict=True))
        ):
            keys = {p: p / within / a.metadata.encode_chunk_key(index) for p, a in arrays.items()}
            lacking = [path for path, key in keys.items() if not key.exists()]
            if lacking and 2 * len(lacking) <= len(arrays):
                region = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sizes, strict=True))
                masks = (_has_value(p, a, region) for p, a in arrays.items() if p not in lacking)
                usual = next(masks)
                if usual.any() and all(np.array_equal(usual, mask) for mask in masks):
                    raise damaged(lacking[0], f"it lacks the chunk {index} of {name!r}")


def _has_value(path: Path, array: zarr.Array, region: tuple[slice, ...]) -> np.ndarray:
    with reading(path):
        values = np.asarray(array[region])
    return np.asarray((values == values) & (values != (array.fill_value or 0)))


class UnchangedStore(LocalStore):
    """A read-only local store. Each read looks only at its own chunk's time of modification."""

    def __init__(self, root: Path, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)
        paths = [root, *root.rglob("*")]
        self._newest = max(path.stat().st_mtime_ns for path in paths)
        self._in_blosc = {path.parent for path in paths if _declares_blosc(path)}

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """Read a chunk, and raise if it is newer than the store was."""
        content = await super().get(key, prototype, byte_range)
        # A chunk of nothing but fill values is deleted, which shows in the time of its folder.
        path = self.root / key
        nearest = next(candidate for candidate in (path, *path.parents) if candidate.exists())
        if nearest.stat().st_mtime_ns > self._newest:
            raise changed(self.root)
        is_chunk = byte_range is None and path.name[0] in "c0123456789"
        if content is not None and is_chunk and not self._in_blosc.isdisjoint(path.parents):
            # Blosc would read on beyond the end of a chunk. Its header gives the length.
            stated = int.from_bytes(content[12:16].to_bytes(), "little")
            if len(content) < max(stated, 16):
                raise damaged(self.root, f"its chunk {key!r} has only {len(content)} bytes")
        return content


def _declares_blosc(path: Path) -> bool:
    """Tell whether a file is the metadata of an array whose chunks are stored by Blosc."""
    if path.name not in (".zarray", "zarr.json"):
        return False
    metadata = json.loads(path.read_bytes())
    codec = metadata.get("compressor") or metadata.get("codecs", [{}])[-1]
    return "blosc" in str(codec.get("id") or codec.get("name"))

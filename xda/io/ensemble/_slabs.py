"""The spatial slabs in which an ensemble is read."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import xarray as xr

from xda._messages import suggestion, warn
from xda.conventions._registry import described_without_fields
from xda.geometry._roles import classify_dimensions

SLAB_BYTES = 64_000_000
#: HDF5 reads so many bytes for any shorter run of values, also in order to write one.
_SIEVE = 65_536

#: The length of the chunks along a dimension, or the length of each chunk.
Lengths = int | tuple[int, ...]
Chunks = str | int | Mapping[str, Lengths] | Mapping[Hashable, Lengths] | None


def chunk_sizes(
    ds: xr.Dataset,
    variables: Mapping[Hashable, xr.Variable],
    chunks: Chunks,
    copies: int,
    dims: Iterable[Hashable],
) -> Mapping[Hashable, Lengths]:
    """Return the length of a chunk along each dimension that is split."""
    from dask.utils import parse_bytes

    if isinstance(chunks, Mapping) and chunks:
        for dim in set(chunks) - set(dims):
            raise ValueError(f"chunks names the dimension {dim!r}. {suggestion(dim, dims)}")
        return dict(chunks.items())
    if chunks == -1:
        return {}
    budget = SLAB_BYTES
    if chunks not in (None, "auto", {}):
        if not isinstance(chunks, str) or not re.fullmatch(r"(?i)[\d.]+ *([kmg]i?)?b", chunks):
            raise ValueError(
                f"chunks={chunks!r} is not understood. Give the size of a slab, such as '64 MB', "
                "or lengths by dimension, such as {'latitude': 10}."
            )
        budget = parse_bytes(chunks)
    sizes: dict[Hashable, int] = {}
    for grid, on_grid in _grids(ds, variables).items():
        for dim, size in _slab(grid, on_grid, copies, budget).items():
            sizes[dim] = min(size, sizes.get(dim, size))
    return sizes


def _grids(
    ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]
) -> dict[frozenset[Hashable], list[xr.Variable]]:
    """Group variables by their horizontal dimensions."""
    horizontal, others = classify_dimensions(described_without_fields(ds))
    grids: dict[frozenset[Hashable], list[xr.Variable]] = {}
    for variable in variables.values():
        free = [dim for dim in variable.dims if dim not in others]
        grid = [dim for dim in free if dim in horizontal] or ([] if horizontal else free[-2:])
        if grid and variable.size:
            grids.setdefault(frozenset(grid), []).append(variable)
    return grids


def _slab(
    grid: frozenset[Hashable], variables: Sequence[xr.Variable], copies: int, budget: int
) -> dict[Hashable, int]:
    """Shape a slab: whole rows, which are contiguous, unless the file itself is in tiles."""
    largest = max(variables, key=lambda variable: variable.nbytes)
    lengths = {dim: length for dim, length in largest.sizes.items() if dim in grid}
    total = copies * sum(variable.nbytes for variable in variables)
    if total <= budget:
        return {}
    points = max(budget * math.prod(lengths.values()) // total, 1)
    stored = largest.encoding.get("preferred_chunks", {})
    tile = {dim: min(stored.get(dim, 1), length) for dim, length in lengths.items()}
    slab: dict[Hashable, int] = {}
    # Fill one tile of the file before taking several, from the fastest dimension to the slowest.
    for limits in (tile, lengths):
        for dim in reversed(lengths):
            room = points // math.prod(size for other, size in slab.items() if other != dim)
            slab[dim] = max(min(room, limits[dim]), 1)
            if tile[dim] < slab[dim] < lengths[dim]:
                slab[dim] -= slab[dim] % tile[dim]
    if not stored and budget == SLAB_BYTES:
        slab = _beyond_the_sieve(slab, lengths, largest.dtype.itemsize)
    rereads = math.prod(tile.values()) // math.prod(slab.values())
    if rereads > 10 and total > 10 * SLAB_BYTES:
        warn(
            f"The files are stored in chunks of {tile}, so each is read about {rereads} times. "
            "For speed, pass a larger chunks= or store them in smaller horizontal chunks."
        )
    return slab


def _beyond_the_sieve(
    slab: dict[Hashable, int], lengths: Mapping[Hashable, int], itemsize: int
) -> dict[Hashable, int]:
    """Lengthen a slab by up to a half, if its runs in the file are then too long for the sieve."""
    run = itemsize
    for dim in reversed(lengths):
        if slab[dim] < lengths[dim]:
            needed = _SIEVE // run + 1
            return slab | {dim: needed} if slab[dim] < needed <= 1.5 * slab[dim] else slab
        run *= lengths[dim]
    return slab

"""One variable of many members' files, or of many tiles, as an array that reads what is indexed."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing  # as xarray's guide to writing a backend prescribes

from xda._arrays import Array
from xda._messages import listed
from xda.io.ensemble._slabs import Lengths
from xda.quantities._decoding import is_blank

Key = tuple[int | slice | np.ndarray | None, ...]
#: A variable of one file, and the index in the whole at which it starts along each axis.
Placed = tuple[xr.Variable, tuple[int, ...]]


class UnwrittenMembersError(ValueError):
    """A variable has no value at all in some members, given by their positions."""

    name: Hashable
    members: list[int]


def _is_empty(variable: xr.Variable) -> bool:
    """Tell whether a variable has no value at all, reading one field at a time."""
    return all(is_blank(variable[index].values) for index in np.ndindex(variable.shape[:-2]))


class Stack:
    """The lazy variables of all members as one array, which reads only what is indexed.

    Without ``files``, one for each member, it is a single variable and has no new dimension.
    """

    def __init__(
        self, name: Hashable, variables: Sequence[xr.Variable], files: Sequence[str] = ()
    ) -> None:
        self.name, self.variables, self.files, self.stacked = name, variables, files, bool(files)
        self._written: set[int] = set()
        self.shape = (len(variables),) * self.stacked + variables[0].shape
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(variable.dtype for variable in variables))

    def __getitem__(self, key: Key) -> np.ndarray:
        # Dask folds later indexing into the key: slices, integers, a list or new axes.
        key = key if isinstance(key, tuple) else (key,)
        if any(index is None for index in key):
            kept = tuple(i if i is None else slice(None) for i in key if not np.isscalar(i))
            return self[tuple(index for index in key if index is not None)][kept]
        if not self.stacked:
            return self.variables[0][key].values
        chosen = np.arange(len(self.variables))[key[0]]
        shape = self.variables[0][key[1:]].shape
        block = np.empty((chosen.size, *shape), self.dtype)
        for row, member in enumerate(chosen.ravel().tolist()):
            block[row] = self.variables[member][key[1:]].values
        if self.dtype.kind == "f" and block.size:
            blank = [
                int(m) for m, values in zip(chosen.flat, block, strict=True) if is_blank(values)
            ]
            if len(blank) < chosen.size:
                self._check_written(blank)
        return block.reshape(chosen.shape + shape)

    def _check_written(self, members: list[int]) -> None:
        """Search the members that lack values where others have some, and refuse an empty one."""
        members = [member for member in members if member not in self._written]
        if positions := [m for m in members if _is_empty(self.variables[m])]:
            empty = [self.files[m] for m in positions]
            error = UnwrittenMembersError(
                f"{self.name!r} has no values in {listed(empty)}, though other members have some. "
                "Run that member again or leave it out of the paths, or pass "
                f"drop_variables={[self.name]!r}."
            )
            error.name, error.members = self.name, positions
            raise error
        self._written.update(members)

    def as_dask(
        self, dims: Sequence[Hashable], sizes: Mapping[Hashable, Lengths], token: str
    ) -> Array:
        """Return a dask array with one task per chunk."""
        import dask.array
        from dask.base import tokenize

        chunks = tuple(sizes.get(dim, -1) for dim in dims)
        if any(variable.chunks is not None for variable in self.variables):
            arrays = [
                v.chunk(dict(zip(v.dims, chunks[self.stacked :], strict=True))).data
                for v in self.variables
            ]
            return (dask.array.stack(arrays) if self.stacked else arrays[0]).rechunk(chunks)
        name = f"open_ensemble-{tokenize(token, chunks)}"
        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(self, chunks, name=name, meta=meta)


def lazy_mosaic(tiles: Sequence[Placed], shape: tuple[int, ...]) -> object:
    """Return the data of a variable that consists of tiles. What no tile covers is NaN, or 0.

    If the whole has one axis more than the tiles, they are stacked along its first axis.
    """
    lazy = indexing.LazilyIndexedArray(_Mosaic(tiles, shape))
    return indexing.CopyOnWriteArray(lazy)  # type: ignore[arg-type]


def as_slice(indices: NDArray[np.integer]) -> slice | NDArray[np.integer]:
    """Return consecutive indices as a slice, and others as they are.

    >>> as_slice(np.array([2, 3, 4]))
    slice(2, 5, None)
    """
    if indices.size and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def outer(indices: Sequence[NDArray[np.integer]]) -> tuple[slice | NDArray[np.integer], ...]:
    """Return the numpy key that takes some indices along each axis; it gives a view if it can."""
    key = tuple(map(as_slice, indices))
    return key if all(isinstance(index, slice) for index in key) else np.ix_(*indices)


class _Mosaic(xr.backends.BackendArray):
    def __init__(self, tiles: Sequence[Placed], shape: tuple[int, ...]) -> None:
        self.tiles, self.shape = tiles, shape
        self.dtype = np.result_type(*(variable.dtype for variable, _ in tiles))

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[np.generic]:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._read))

    def _read(self, key: tuple[int | slice | NDArray[np.integer], ...]) -> NDArray[np.generic]:
        chosen = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        wanted = [np.atleast_1d(indices) for indices in chosen]
        block = np.zeros([indices.size for indices in wanted], self.dtype)
        if self.dtype.kind in "fc":
            block[...] = np.nan
        for variable, start in self.tiles:
            stacked = len(self.shape) - variable.ndim
            local = [indices - first for indices, first in zip(wanted, start, strict=True)]
            sizes = (1,) * stacked + variable.shape
            inside = [np.flatnonzero((i >= 0) & (i < n)) for i, n in zip(local, sizes, strict=True)]
            if all(at.size for at in inside):
                own = tuple(as_slice(i[at]) for i, at in zip(local, inside, strict=True))
                block[outer(inside)] = variable[own[stacked:]].values
        return block.reshape([indices.size for indices in chosen if indices.ndim])

"""One variable of all the members' files, as an array that reads only what is indexed."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda._arrays import Array
from xda._messages import listed
from xda.io.ensemble._slabs import Lengths
from xda.quantities._decoding import is_blank

Key = tuple[int | slice | np.ndarray | None, ...]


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
            return self._read(0, key)
        chosen = np.arange(len(self.variables))[key[0]]
        shape = self.variables[0][key[1:]].shape
        block = np.empty((chosen.size, *shape), self.dtype)
        for row, member in enumerate(chosen.ravel().tolist()):
            block[row] = self._read(member, key[1:])
        if self.dtype.kind == "f" and block.size:
            blank = [
                int(m) for m, values in zip(chosen.flat, block, strict=True) if is_blank(values)
            ]
            if len(blank) < chosen.size:
                self._check_written(blank)
        return block.reshape(chosen.shape + shape)

    def _read(self, member: int, key: Key) -> np.ndarray:
        return self.variables[member][key].values

    def _check_written(self, members: list[int]) -> None:
        """Search the members that lack values where others have some, and refuse an empty one."""
        members = [member for member in members if member not in self._written]
        if empty := [self.files[m] for m in members if _is_empty(self.variables[m])]:
            raise ValueError(
                f"{self.name!r} has no values in {listed(empty)}, though other members have some. "
                "Run that member again or leave it out of the paths, or pass "
                f"drop_variables={[self.name]!r}."
            )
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

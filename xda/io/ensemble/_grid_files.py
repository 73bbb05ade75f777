"""The files that hold a model's grid, for `open_ensemble`."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda._messages import listed
from xda.conventions._common import COMMON
from xda.conventions._registry import conventions_of
from xda.geometry._names import GRID_FILE, is_index, is_position, role_of, usual_role
from xda.io._lazy_reading import fingerprint
from xda.io.ensemble._assemble import Assembled, assemble, of_file, shared_name
from xda.io.ensemble._member_files import find_files, open_file
from xda.io.ensemble._stack import Stack
from xda.io.write._datasets import PathLike

_LOADED_BYTES = 4_000_000  # a larger field of three dimensions is read only where it is needed
_RIGHT_FILE = "Give the grid file of this run, cut to the same points as the members"


def with_grid(
    ds: xr.Dataset, grid: PathLike | Iterable[PathLike] | None, opened: ExitStack
) -> xr.Dataset:
    """Add the variables of grid files to an ensemble, as marked coordinates.

    What the members have themselves is kept, and so is what an earlier grid file gave.
    """
    from dask.base import tokenize

    for files, part in () if grid is None else _parts(grid, opened):
        file, shared = files[0].name, not set(part.dims).isdisjoint(ds.dims)
        part = _on_same_points(part, ds, file)
        _check_positions(part, ds, file)
        axes = [index.values for index in part.indexes.values()]
        token = tokenize([(str(path), fingerprint(path)) for path in files], axes)
        new = {n: v.copy(deep=False) for n, v in part.variables.items() if n not in ds.variables}
        chunks = {d: c for v in ds.variables.values() for d, c in v.chunksizes.items()}
        for name, variable in new.items():
            if variable.ndim > 2 and variable.nbytes > _LOADED_BYTES:
                source = Stack(name, [variable.copy(deep=False)])
                variable.data = source.as_dask(variable.dims, chunks, f"{name}-{token}")
            else:
                variable.load()
            variable.attrs[GRID_FILE] = file
        ds = ds.assign_coords(new)
        # Only a model's convention can tell which dimensions of other names are the same.
        if part.dims and not shared and all(c is COMMON for c in conventions_of(ds)):
            raise ValueError(
                f"grid: {file!r} is on {listed(part.dims)}, and the members on none of these. "
                f"{_RIGHT_FILE}, or rename the members' dimensions with preprocess=."
            )
    return ds


def _parts(
    grid: PathLike | Iterable[PathLike], opened: ExitStack
) -> Iterator[tuple[list[Path], xr.Dataset]]:
    """Open each grid file. Those that differ only in the number of a tile are put together."""
    try:
        files = find_files(grid)
    except (FileNotFoundError, TypeError, ValueError) as error:
        raise type(error)(str(error).replace("paths", "grid", 1)) from None
    kinds: dict[tuple[Path, int], list[Assembled]] = {}
    for file in files:
        for number, part in enumerate(open_file(file, {"decode_times": False})):
            opened.callback(part.close)
            tile = of_file(file, _static(part))
            kinds.setdefault((shared_name(tile), number), []).append(tile)
    for tiles in kinds.values():
        yield [tile.pieces[0].path for tile in tiles], assemble(tiles).ds


def _static(ds: xr.Dataset) -> xr.Dataset:
    """Take the first record of a grid file, without its times, its text and its false axes."""
    roles = {name: role_of(name, variable.attrs)[0] for name, variable in ds.variables.items()}
    times = {dim for dim in ds.dims if "time" in (roles.get(dim), usual_role(dim))}
    times |= {dim for dim in ds.encoding.get("unlimited_dims", ()) if ds.sizes.get(dim) == 1}
    times |= {dim for dim in ("t", "time_counter") if ds.sizes.get(dim) == 1}
    unwanted = [
        name
        for name, variable in ds.variables.items()
        if name in times
        or roles[name] == "time"
        or variable.dtype.kind not in "biuf"
        or (name in ds.dims and variable.ndim > 1 and roles[name] != "vertical")
        or any(ds.sizes[dim] == 0 for dim in variable.dims)
    ]
    return ds.drop_vars(unwanted).isel(dict.fromkeys(times, 0), missing_dims="ignore")


def _on_same_points(grid: xr.Dataset, ds: xr.Dataset, file: str) -> xr.Dataset:
    """Cut a grid to the members' axes, and rename dimensions that only share a name with theirs."""
    for dim in [dim for dim in grid.dims if dim in ds.dims]:
        size, wanted = grid.sizes[dim], ds.sizes[dim]
        has_axes = dim in grid.indexes and dim in ds.indexes
        if has_axes and (at := _places(grid.variables[dim], ds.variables[dim])) is not None:
            grid = grid if np.array_equal(at, np.arange(size)) else grid.isel({dim: at})
            continue
        is_horizontal = has_axes and role_of(dim, ds[dim].attrs)[0] not in (None, "vertical")
        if size == wanted and not is_horizontal:
            continue
        variables = grid.variables.items()
        if size == wanted:
            what = f"{dim!r} is {listed(grid[dim].values, 3)}, not {listed(ds[dim].values, 3)}"
        elif any(dim in v.dims and (v.ndim > 1 or is_position(n, v)) for n, v in variables):
            what = f"{dim!r} has length {size}, not {wanted}"
        else:  # it is that of a table, such as the coefficients of the levels
            grid = grid.rename({dim: f"{dim}_{Path(file).stem}"})
            continue
        raise ValueError(f"grid: {file!r} does not suit the members: {what}. {_RIGHT_FILE}.")
    return grid


def _places(offered: xr.Variable, wanted: xr.Variable) -> np.ndarray | None:
    """Find each value of the members' axis in the grid's; return None if some are not there."""
    if wanted.dtype.kind not in "fiu" or (is_index(offered) and offered.size != wanted.size):
        return None
    index = pd.Index(offered.values.astype(float))
    if not index.is_unique or not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return np.arange(index.size) if offered.equals(wanted) else None
    slack = 1e-6 * float(np.abs(index).max())
    at = index.get_indexer(pd.Index(wanted.values.astype(float)), "nearest", tolerance=slack)
    return at if (at >= 0).all() else None


def _check_positions(grid: xr.Dataset, ds: xr.Dataset, file: str) -> None:
    """Refuse a grid whose latitudes or longitudes are not those that the members have."""
    for name, variable in grid.variables.items():
        own = ds.variables.get(name)
        # NEMO's files for T and U points give different positions the one name nav_lat.
        if own is None or own.sizes != variable.sizes or str(name).startswith("nav_"):
            continue
        if is_position(name, own):
            apart = abs((own.to_base_variable() - variable + 180) % 360 - 180).values
            if (apart > 1e-3).mean() > 0.5:
                raise ValueError(
                    f"grid: {file!r} does not suit the members: its {name!r} differs from theirs "
                    f"by up to {np.nanmax(apart):.3g} degrees. {_RIGHT_FILE}."
                )

"""Make one Dataset of a member's files: the same variables are tiles, and others are joined."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._messages import listed
from xda.conventions._nemo import WHOLE_SIZE, subdomain_axes
from xda.conventions._roms import restart_record
from xda.geometry._names import is_position, referenced
from xda.io.ensemble import _members
from xda.io.ensemble._stack import lazy_mosaic
from xda.quantities._units import conversion, units_of

#: The dimension along which the faces of a cubed sphere are stacked.
TILE = "tile"

#: The part of a file's name that numbers the faces of a cubed sphere.
FACE = re.compile(r"(?i)(?<![a-z])tile_?\d+")
# MITgcm and FMS also number the files of each processor.
_TILE_NAME = re.compile(FACE.pattern + r"|\.t\d{3,}(?=\.)|(?<=\.nc)\.\d{4,}$")
_CHOOSE = "Choose a member's files with a glob, such as 'run/*/restart*.nc'"


class Piece(NamedTuple):
    """One file of a member, and where its values lie in the member's Dataset."""

    path: Path
    #: The file's variables, under its own names.
    ds: xr.Dataset
    #: The Dataset's name for each variable and dimension that had to be renamed.
    names: Mapping[Hashable, Hashable]
    #: The index in the Dataset of the file's first element, by the Dataset's dimensions.
    start: Mapping[Hashable, int]


class Assembled(NamedTuple):
    """A Dataset, and the files of which it is made."""

    ds: xr.Dataset
    pieces: tuple[Piece, ...]

    @property
    def file(self) -> str:
        """The first file, for messages."""
        path = self.pieces[0].path
        return f"{path.parent.name}/{path.name}"


def of_file(path: Path, ds: xr.Dataset) -> Assembled:
    """Take the state in one file: all of it, or the record from which the model will restart."""
    record = restart_record(ds)
    state = ds.isel({dim: slice(i, i + 1) for dim, i in record.items()}) if record else ds
    if axes := subdomain_axes(ds):
        state = state.assign_coords(axes)
    return Assembled(state, (Piece(path, ds, {}, {dim: -i for dim, i in record.items()}),))


def assemble(files: Sequence[Assembled]) -> Assembled:
    """Make one lazy Dataset of the files of a member."""
    if len(files) == 1:
        return files[0]
    kinds: dict[frozenset[Hashable], list[Assembled]] = {}
    for file in files:
        kinds.setdefault(_fields(file.ds) or frozenset(file.ds.variables), []).append(file)
    # The first kind keeps its names, and tiles matter more than a small file beside them.
    ordered = sorted(kinds.values(), key=lambda tiles: len(tiles) == 1)
    return _joined([tiles[0] if len(tiles) == 1 else _tiled(tiles) for tiles in ordered])


def are_one_member(files: Sequence[Assembled]) -> bool:
    """Tell whether files cannot be members each, because they hold other variables or places."""
    first, *others = files
    if any(_fields(other.ds) != _fields(first.ds) for other in others):
        return True
    return _are_named_as_tiles(files) and bool(_split_axes(files))


def _split_axes(tiles: Sequence[Assembled]) -> list[Hashable]:
    """Return the axes of which the tiles have different stretches."""
    each = [tile.ds.variables for tile in tiles]
    axes = [dim for dim in tiles[0].ds.sizes if all(dim in variables for variables in each)]
    return [dim for dim in axes if not all(_is_same(each[0][dim], v[dim]) for v in each[1:])]


def _fields(ds: xr.Dataset) -> frozenset[Hashable]:
    return frozenset(ds.data_vars) - _members.grid_variables(ds)


def shared_name(file: Assembled, tile: re.Pattern[str] = _TILE_NAME) -> Path:
    """Return a file's path without the number of its tile, or of its processor."""
    path, ds = file.pieces[0][:2]
    name = re.sub(r"_\d+(?=\.\w+$)", "", path.name) if subdomain_axes(ds) else path.name
    return path.with_name(tile.sub("", name))


def _are_named_as_tiles(files: Sequence[Assembled]) -> bool:
    names = [file.pieces[0].path.name for file in files]
    return len(set(names)) == len(names) and len({_TILE_NAME.sub("", n) for n in names}) == 1


def _is_same(a: xr.Variable, b: xr.Variable) -> bool:
    return a.sizes == b.sizes and _members.difference(a, b, rounding=True) is None


def _check_same_times(first: Assembled, other: Assembled) -> None:
    for name in _members.clocks(first.ds):
        a, b = first.ds.variables[name], other.ds.variables.get(name)
        if b is not None and (a.shape != b.shape or not _is_same(a, xr.Variable(a.dims, b.values))):
            raise ValueError(
                f"paths: {first.file!r} and {other.file!r} belong to one member, but differ in "
                f"{name!r}: {listed(a.values.flat, 2)}, and {listed(b.values.flat, 2)}. {_CHOOSE}."
            )


def _tiled(tiles: Sequence[Assembled]) -> Assembled:
    """Put tiles side by side if their axes say where, and stack them otherwise."""
    first = tiles[0]
    for other in tiles[1:]:
        _check_same_times(first, other)
        _check_same_variables(first, other)
    if subdomain_axes(first.pieces[0].ds) and len(tiles) < first.ds.attrs["DOMAIN_number_total"]:
        why = f"only {len(tiles)} of {first.ds.attrs['DOMAIN_number_total']} files are there"
        raise _not_tiles(first, tiles[-1], why, "Give the files of all the processors")
    axes = {dim: _whole_axis(dim, tiles) for dim in _split_axes(tiles)}
    starts = [
        {dim: int(np.argmax(axis == tile.ds[dim].values[0])) for dim, axis in axes.items()}
        for tile in tiles
    ]
    _check_fit(tiles, axes, starts)
    coords = {dim: xr.Variable([dim], axis, first.ds[dim].attrs) for dim, axis in axes.items()}
    if not axes:
        numbers = _members.numbers_in([tile.pieces[0].path.name for tile in tiles])
        labels = np.array(numbers or range(1, len(tiles) + 1), np.int32)
        coords[TILE] = xr.Variable([TILE], labels, {"long_name": "tile of the grid"})
        starts = [{TILE: position} for position in range(len(tiles))]
    sizes = {**first.ds.sizes, **{dim: axis.size for dim, axis in coords.items()}}
    fixed = _members.grid_variables(first.ds)
    variables = dict(coords)
    for name, variable in first.ds.variables.items():
        if name in coords:
            continue
        each = [tile.ds.variables[name].transpose(*variable.dims) for tile in tiles]
        if axes:
            is_shared = axes.keys().isdisjoint(variable.dims)
        else:
            is_small = sum(size > 1 for size in variable.shape) < 2 or variable.dtype.kind in "MOS"
            is_shared = name in fixed and is_small and all(_is_same(variable, v) for v in each)
        if is_shared:
            variables[name] = variable
            continue
        dims = variable.dims if axes else (TILE, *variable.dims)
        corners = [tuple(start.get(dim, 0) for dim in dims) for start in starts]
        data = lazy_mosaic(list(zip(each, corners, strict=True)), tuple(sizes[d] for d in dims))
        variables[name] = xr.Variable(dims, data, *_members.metadata(each))
    ds = xr.Dataset(variables, attrs=_members.agreed([tile.ds.attrs for tile in tiles]))
    pieces = (
        tile.pieces[0]._replace(start={**tile.pieces[0].start, **start})
        for tile, start in zip(tiles, starts, strict=True)
    )
    return Assembled(ds.set_coords(list(first.ds.coords)), tuple(pieces))


def _not_tiles(first: Assembled, other: Assembled, why: str, fix: str = _CHOOSE) -> ValueError:
    return ValueError(
        f"paths: {first.file!r} and {other.file!r} hold the same variables of one member, but "
        f"are not tiles of one grid: {why}. {fix}."
    )


def _check_same_variables(first: Assembled, other: Assembled) -> None:
    a, b = first.ds.variables, other.ds.variables
    if odd := [name for name in {**a, **b} if name not in a or name not in b]:
        raise _not_tiles(first, other, f"only one has {listed(odd)}", f"Pass drop_variables={odd}")
    for name in a:
        units = units_of(a[name]), units_of(b[name])
        if set(a[name].dims) != set(b[name].dims):
            raise _not_tiles(first, other, f"{name!r} is on {a[name].dims} and {b[name].dims}")
        if conversion(*units) != (1.0, 0.0):
            raise _not_tiles(first, other, f"{name!r} has the units {listed(units)}")


def _whole_axis(dim: Hashable, tiles: Sequence[Assembled]) -> np.ndarray:
    """Return the axis of which each tile has a stretch."""
    stretches = [tile.ds[dim].values for tile in tiles]
    axis = np.unique(np.concatenate(stretches))
    if whole := tiles[0].ds[dim].attrs.get(WHOLE_SIZE):  # processors of land alone write no file
        axis = np.union1d(axis, np.arange(1, whole + 1, dtype=axis.dtype))
    if any(stretch[0] > stretch[-1] for stretch in stretches):
        axis = axis[::-1]
    for tile, stretch in zip(tiles, stretches, strict=True):
        start = int(np.argmax(axis == stretch[0]))
        if not np.array_equal(axis[start : start + stretch.size], stretch):
            other = tiles[1] if tile is tiles[0] else tile
            raise _not_tiles(tiles[0], other, f"their values of {dim!r} lie between each other")
    return axis


def _check_fit(
    tiles: Sequence[Assembled],
    axes: Mapping[Hashable, np.ndarray],
    starts: Sequence[Mapping[Hashable, int]],
) -> None:
    """Check that tiles agree in the dimensions that they share, and lie in different places."""
    first = tiles[0]
    positions = [name for name, v in first.ds.variables.items() if is_position(name, v)]
    seen: dict[tuple[int, ...], Assembled] = {}
    for tile, start in zip(tiles, starts, strict=True):
        for dim, size in first.ds.sizes.items():
            if dim not in axes and tile.ds.sizes[dim] != size:
                why = f"{dim!r} has the lengths {size} and {tile.ds.sizes[dim]}, and no coordinate"
                fix = f"{_CHOOSE}, or combine the files with the model's own tool"
                raise _not_tiles(first, tile, why, fix)
        if axes and (twin := seen.setdefault(tuple(start.values()), tile)) is not tile:
            raise _not_tiles(twin, tile, "they cover the same points")
    if axes:
        return
    if TILE in first.ds.sizes or TILE in first.ds.variables:
        raise _not_tiles(first, tiles[1], f"each has {TILE!r} already")
    # Without positions, only the names can tell tiles from copies or from other members.
    for tile in tiles[1:]:
        same = all(_is_same(first.ds.variables[n], tile.ds.variables[n]) for n in positions)
        if same and (positions or not _are_named_as_tiles(tiles)):
            why = "they cover the same points" if positions else "their names lack 'tile1', 'tile2'"
            raise _not_tiles(first, tile, why)


def _joined(kinds: Sequence[Assembled]) -> Assembled:
    """Merge files with different fields. A name that means something else in each gets a suffix."""
    if len(kinds) == 1:
        return kinds[0]
    variables: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    coords: set[Hashable] = set()
    pieces: list[Piece] = []
    for position, (kind, suffix) in enumerate(zip(kinds, _suffixes(kinds), strict=True)):
        for earlier in kinds[:position]:
            _check_same_times(earlier, kind)
            if twice := sorted(_fields(earlier.ds) & _fields(kind.ds), key=str):
                raise ValueError(
                    f"paths: {earlier.file!r} and {kind.file!r} belong to one member, and both "
                    f"hold {listed(twice)}. {_CHOOSE}, or pass drop_variables={twice[:8]}."
                )
        taken = {*variables, *sizes, *kind.ds.variables, *kind.ds.sizes}
        names: dict[Hashable, Hashable] = {}
        for name in _clashes(kind.ds, variables, sizes):
            names[name] = f"{name}_{suffix}"
            while names[name] in taken:
                names[name] = f"{names[name]}_"
        ds = _renamed(kind.ds, names)
        variables |= {name: v for name, v in ds.variables.items() if name not in variables}
        sizes |= ds.sizes
        coords |= set(ds.coords)
        pieces += [
            piece._replace(names=names, start={names.get(d, d): i for d, i in piece.start.items()})
            for piece in kind.pieces
        ]
    # The first file's attributes are kept where the others differ, since they name the model.
    attrs = {key: value for kind in reversed(kinds) for key, value in kind.ds.attrs.items()}
    return Assembled(xr.Dataset(variables, attrs=attrs).set_coords(coords), tuple(pieces))


def _suffixes(kinds: Sequence[Assembled]) -> list[str]:
    """Return the words of each file's name that not all have: "U" for ``GYRE_grid_U.nc``."""
    stems = [os.path.splitext(_TILE_NAME.sub("", k.pieces[0].path.name))[0] for k in kinds]
    words = [re.findall(r"[^\W_]+", stem) for stem in stems]
    common = set(words[0]).intersection(*words)
    own = ["_".join(word for word in name if word not in common) for name in words]
    return [suffix or str(position + 1) for position, suffix in enumerate(own)]


def _clashes(
    ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable], sizes: Mapping[Hashable, int]
) -> set[Hashable]:
    """Return the dimensions and variables of a file whose names already mean something else."""
    names = {dim for dim, size in ds.sizes.items() if sizes.get(dim, size) != size}
    # Axes come first, since a variable on a renamed dimension is another variable.
    for name in sorted(ds.variables.keys() & variables.keys(), key=lambda n: n not in ds.dims):
        variable = ds.variables[name]
        if names & set(variable.dims) or not _is_same(variables[name], variable):
            names.add(name)
    # The grid points of two files may share a latitude but not a longitude, and those go in pairs.
    positions = {name for name, v in ds.variables.items() if v.ndim > 1 and is_position(name, v)}
    return names | (positions & variables.keys() if names & positions else set())


def _renamed(ds: xr.Dataset, names: Mapping[Hashable, Hashable]) -> xr.Dataset:
    """Rename variables and dimensions, also in the attributes that refer to them.

    Each field lists its file's coordinates, which is all that tells two grids of one shape apart.
    """
    ds = ds.copy()
    auxiliary = {name: v.dims for name, v in ds.coords.variables.items() if name not in ds.dims}
    for name, variable in ds.variables.items():
        if name in ds.data_vars and not referenced(variable, "coordinates"):
            own = [str(c) for c, dims in auxiliary.items() if set(dims) <= set(variable.dims)]
            variable.encoding |= {"coordinates": " ".join(own)} if own else {}
        for holder in (variable.attrs, variable.encoding):
            for key in holder.keys() & _members.REFERENCES:
                if isinstance(holder[key], str):
                    holder[key] = " ".join(str(names.get(w, w)) for w in holder[key].split())
    return ds.rename(names)

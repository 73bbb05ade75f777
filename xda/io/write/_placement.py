"""Where each value of an analysis belongs in the members' own files.

The analysis may have fewer variables, members, times or points than the files, and another order.
Labels say where it belongs. Whatever they leave in doubt is an error.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xda._messages import listed, suggestion
from xda.geometry._names import GRID_FILE, is_position, referenced
from xda.geometry._roles import member_dimension
from xda.io.ensemble import _members
from xda.io.ensemble._assemble import Assembled, Piece
from xda.quantities._decoding import PACKING
from xda.quantities._units import conversion, units_of

Indices = NDArray[np.intp]
#: A dimension of the files and of the analysis; either may be None.
Pair = tuple[Hashable | None, Hashable | None]

_SAME_FILES = "Give the files from which the prior was opened"


class AxisIndices(NamedTuple):
    """Indices along one dimension of the analysis, and those in a file to which they go."""

    #: The axis in the analysis's variable, or None if one index has been selected.
    of_analysis: int | None
    #: The axis in the file's variable, or None if the file is one member or tile.
    of_file: int | None
    in_analysis: Indices
    in_file: Indices


class Destination(NamedTuple):
    """The part of one variable that goes to one file."""

    name: Hashable
    stored_name: str
    axes: tuple[AxisIndices, ...]


class Restart(NamedTuple):
    """One source file, and what is to be written to its copy."""

    path: Path
    #: Its path from the folder of its member's files, or None if it is the member's only file.
    inner: Path | None
    #: The label of its member, or the labels if it holds several.
    labels: tuple[object, ...]
    #: The position of its member, or members, among the sources.
    source: int
    destinations: list[Destination]


class _Slot(NamedTuple):
    """One member of the sources: the position of its files, and its index in them."""

    source: int
    position: int


def writable(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the variables whose values may be new: all numbers but coordinates and bounds."""
    bounds = {b for v in ds.variables.values() for b in referenced(v, "bounds", "climatology")}
    variables = {
        name: variable
        for name, variable in ds.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and variable.size and name not in bounds
    }
    for name, variable in variables.items():
        if packing := variable.attrs.keys() & set(PACKING[:2]):
            raise ValueError(
                f"{name!r} has the attribute {listed(packing)}, so its values are still packed. "
                "Open the prior without mask_and_scale=False."
            )
    return variables


def place(ds: xr.Dataset, sources: Sequence[tuple[str, Assembled]]) -> list[Restart]:
    """Find the files of each member of an analysis, and the place of its values in them."""
    member, variables = member_dimension(ds), writable(ds)
    slots, labels = _match_members(ds, member, sources)
    restarts: list[Restart] = []
    for number, (file, (state, pieces)) in enumerate(sources):
        own = [i for i, slot in enumerate(slots) if slot.source == number]
        if not own:
            continue
        rows = np.array(own, np.intp), np.array([slots[i].position for i in own], np.intp)
        locator = _Placer(ds, member, state, file, rows)
        fields = {name: v for name, v in variables.items() if not locator.is_grid(name, v)}
        pairs = {name: locator.dimensions(name, v) for name, v in fields.items()}
        if not restarts:
            locator.check_positions()
        folder = _members.common_folder([piece.path for piece in pieces])
        restarts += [
            Restart(
                piece.path,
                piece.path.relative_to(folder) if len(pieces) > 1 else None,
                tuple(labels[i] for i in own),
                number,
                list(locator.destinations(piece, pairs)),
            )
            for piece in pieces
        ]
    return restarts


def _match_members(
    ds: xr.Dataset, member: Hashable | None, sources: Sequence[tuple[str, Assembled]]
) -> tuple[list[_Slot], list[object]]:
    """Find each member among the sources: by its file's name, its label, or else its position."""
    split = [_members.split(file, source.ds) for file, source in sources]
    slots = [_Slot(n, i) for n, members in enumerate(split) for i in range(len(members))]
    theirs = [one for members in split for one in members]
    their_labels = _members.labels(theirs)
    count = 1 if member is None else ds.sizes[member]
    name = member or their_labels.dims[0]
    ours = np.atleast_1d(ds[name].values).tolist() if name in ds.coords else None
    candidates = [(ours, their_labels.values.tolist())]
    if _members.FILE_COORDINATE in ds.coords:
        files = np.atleast_1d(ds[_members.FILE_COORDINATE].values).tolist()
        candidates.insert(0, (files, [one.file for one in theirs]))
    if count == len(slots) == 1:
        return slots, ours or their_labels.values.tolist()
    for wanted, offered in candidates:
        are_distinct = len(set(wanted or ())) == count and len(set(offered)) == len(offered)
        if wanted and are_distinct and set(wanted) <= set(offered):
            at = [offered.index(key) for key in wanted]
            return [slots[i] for i in at], ours or their_labels.values[at].tolist()
    if count != len(slots):
        raise ValueError(
            f"sources has {len(slots)} members ({listed(their_labels.values, 4)}), and the "
            f"analysis has {count}{f' ({listed(ours, 4)})' if ours else ''}. {_SAME_FILES}."
        )
    if ours is not None:
        labelled = [str(n) for n in (name, _members.FILE_COORDINATE) if n in ds.coords]
        raise ValueError(
            f"sources has the members {listed(their_labels.values, 4)}, and the analysis has "
            f"{listed(ours, 4)}. {_SAME_FILES} or, to pair them in order, write "
            f"ds.drop_vars({labelled}).da.to_restarts(...)."
        )
    return slots, their_labels.values.tolist()


class _Placer:
    """Compares an analysis with the Dataset of one member's files, or of one file's members."""

    def __init__(
        self,
        ds: xr.Dataset,
        member: Hashable | None,
        state: xr.Dataset,
        file: str,
        rows: tuple[Indices, Indices],
    ) -> None:
        self.ds, self.state, self.file = ds, state, file
        self.members: Pair = (member_dimension(state), member)
        if member in state.dims:  # it was named with identify
            self.members = (member, member)
        #: For each pair of dimensions, some indices in the analysis, and theirs in the state.
        self._indices: dict[Pair, tuple[Indices, Indices]] = {self.members: rows}

    def _error(self, what: str, fix: str = _SAME_FILES) -> ValueError:
        return ValueError(f"sources: {self.file!r} does not suit the analysis: {what}. {fix}.")

    def is_grid(self, name: Hashable, variable: xr.Variable) -> bool:
        """Tell whether a variable belongs to the grid, which is never written.

        The files have the last word, since a field that is multiplied by a mask or a latitude
        inherits its attributes.
        """
        if name in self.state.variables:
            return is_position(name, self.state.variables[name])
        is_marked = GRID_FILE in variable.attrs or is_position(name, variable)
        return is_marked and self.members[1] not in variable.dims

    def dimensions(self, name: Hashable, variable: xr.Variable) -> list[Pair]:
        """Check that a variable is one of the files', and pair its dimensions with theirs."""
        if name not in self.state.variables:
            fix = f"{suggestion(name, self.state.data_vars)} To do without, drop_vars({name!r})"
            raise self._error(f"it has no variable {name!r}", fix)
        stored = self.state.variables[name]
        units = units_of(stored), units_of(variable)
        if all(units) and conversion(*units) != (1.0, 0.0):
            what = f"{name!r} has the units {units[0]!r}, not {units[1]!r}"
            raise self._error(what, "Convert the analysis back")
        if stored.dtype.kind not in "biuf":
            raise self._error(f"{name!r} holds {stored.dtype}, not numbers")
        their_member, member = self.members
        theirs = [dim for dim in stored.dims if dim != their_member]
        ours = [dim for dim in variable.dims if dim != member]
        pairs: dict[Hashable, Hashable | None] = {d: d if d in ours else None for d in theirs}
        for dim in (dim for dim in ours if dim not in theirs):
            # A dimension that was renamed is known by its length.
            free = [d for d in theirs if d not in ours and stored.sizes[d] == variable.sizes[dim]]
            if len(free) != 1 or pairs[free[0]] is not None:
                what = f"{name!r} is on {dict(stored.sizes)}, not {dict(variable.sizes)}"
                raise self._error(what, "Give the analysis the files' dimensions again")
            pairs[free[0]] = dim
        if member in variable.dims and their_member not in (None, *stored.dims):
            raise self._error(f"it has one {name!r} for all its members")
        return [self.members, *pairs.items()]

    def indices(self, pair: Pair) -> tuple[Indices, Indices]:
        """Return the indices of the analysis along a dimension, and theirs in the state."""
        if pair not in self._indices:
            located = self._locate(*pair)
            self._indices[pair] = np.arange(located.size), located
        return self._indices[pair]

    def _locate(self, theirs: Hashable, ours: Hashable | None) -> Indices:
        length, size = self.state.sizes[theirs], 1 if ours is None else self.ds.sizes[ours]
        for name, offered, wanted in self._labels(theirs, ours):
            if offered.shape == wanted.shape and _members.difference(offered, wanted, True) is None:
                return np.arange(length)
            index = pd.Index(_members.comparable(offered))
            if not index.is_unique:
                continue
            keys = _members.comparable(wanted)
            at = index.get_indexer(pd.Index(keys))
            if (at < 0).any():
                raise self._error(f"its {name!r} has {listed(index, 3)}, not {keys[at < 0][0]}")
            if len(set(at)) < size:
                raise self._error(f"the analysis has a value of {name!r} twice", "Drop one")
            return at
        if size != length:
            raise self._error(
                f"{theirs!r} has length {length}, not {size}, and no coordinate says which part "
                "was analysed",
                "Analyse the whole, and mask what is to be left alone",
            )
        return np.arange(length)

    def _labels(
        self, theirs: Hashable, ours: Hashable | None
    ) -> Iterator[tuple[Hashable, xr.Variable, xr.Variable]]:
        """Find the variables that label a dimension in both the state and the analysis."""
        clocks = _members.clocks(self.state)
        for name in dict.fromkeys([theirs, *clocks, *self.state.coords]):
            own = ours if name == theirs and name not in self.ds.variables else name
            offered, wanted = self.state.variables.get(name), self.ds.variables.get(own)
            if offered is None or wanted is None or offered.dims != (theirs,):
                continue
            if wanted.dims == (() if ours is None else (ours,)):
                yield name, offered.to_base_variable(), xr.Variable([theirs], wanted.values.ravel())

    def check_positions(self) -> None:
        """Check that latitudes and longitudes agree, which shows another grid or another order."""
        for name, variable in self.ds.variables.items():
            stored = self.state.variables.get(name)
            if stored is None or not variable.dims or set(stored.dims) != set(variable.dims):
                continue
            if is_position(name, stored) and self.members[0] not in variable.dims:
                theirs = stored.isel({dim: self.indices((dim, dim))[1] for dim in stored.dims})
                # Longitudes may have been moved by a whole turn.
                apart = abs((theirs.to_base_variable() - variable + 180) % 360 - 180).values
                if (apart > 1e-3).any():
                    raise self._error(f"its {name!r} differs by up to {np.nanmax(apart):.3g}")

    def destinations(
        self, piece: Piece, pairs: Mapping[Hashable, Sequence[Pair]]
    ) -> Iterator[Destination]:
        """Say which part of each variable goes to one of the files."""
        cut: dict[Pair, tuple[Indices, Indices]] = {}
        sizes = {piece.names.get(dim, dim): size for dim, size in piece.ds.sizes.items()}
        for stored_name, stored in piece.ds.variables.items():
            name = piece.names.get(stored_name, stored_name)
            if name not in pairs:
                continue
            theirs = [piece.names.get(dim, dim) for dim in stored.dims]
            ours = self.ds.variables[name].dims
            axes = []
            for pair in pairs[name]:
                if pair not in cut:
                    in_analysis, in_state = self.indices(pair)
                    in_file = in_state - piece.start.get(pair[0], 0)
                    inside = (in_file >= 0) & (in_file < sizes.get(pair[0], 1))
                    cut[pair] = in_analysis[inside], in_file[inside]
                of_file = theirs.index(pair[0]) if pair[0] in theirs else None
                axes.append(
                    AxisIndices(
                        ours.index(pair[1]) if pair[1] in ours else None, of_file, *cut[pair]
                    )
                )
            yield Destination(name, str(stored_name), tuple(axes))

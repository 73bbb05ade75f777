"""CF discrete sampling geometries, gridded products and swaths.

All are read in one way: each cell that has a value gets an index along every dimension that
can be reached from it, and the other variables are looked up with those.
"""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda._messages import listed
from xda.geometry._axes import Coordinate
from xda.geometry._grid_mapping import GridMapping
from xda.geometry._names import BY_ATTRIBUTE, BY_NAME, reference, role_of
from xda.io.formats._netcdf import described, in_valid_range, quantity_of, unpacked
from xda.io.formats._sources import FileContents, QuantityTable, RawColumns, as_table
from xda.io.tables._column_roles import column_role
from xda.io.tables._columns import Column
from xda.io.tables._flag_meanings import QualityFlag, by_meanings
from xda.io.tables._period_columns import BOUNDS_COLUMNS, method_over_time
from xda.io.tables._quality import flag_names, is_row_flag
from xda.io.tables._time_columns import is_lead
from xda.observations._meaning import stated_columns
from xda.observations._profile_columns import profiles_at
from xda.quantities._decoding import is_declared_category
from xda.quantities._units import conversion, units_of

Index = dict[Hashable, np.ndarray]
# The variables in which a swath gives each scan line's or pixel's time, beside the file's one.
_DELAY = re.compile(r"(\w+_)?dtime|delta_time|time_(offset|delta)")
# Vertical coordinates that are positions even where no attribute says so.
_ALWAYS_POSITIONS = ("depth", "z", "height", "alt", "altitude", "pres")
_ERRORS = ("precision", "uncertainty")
_RESERVED = ("value", "variable", "units", "unit", "error_std", "error_variance", "obs")


def read_sampled(
    path: Path, groups: Mapping[str, xr.Dataset], named: Collection[str]
) -> FileContents:
    """View a CF file as quantities. ``named`` holds the words, in lower case, of the keywords.

    A variable in a group goes by its own name, or by its path if another group has that name too.
    """
    counts = Counter(name for group in groups.values() for name in group.variables)
    places = {
        f"{group}/{name}" if group and counts[name] > 1 else str(name): (group, str(name))
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "fiu" and variable.dims
    }
    files = {
        group: _File(path, {"": groups[""], group: groups[group]}, group, named) for group in groups
    }

    def part(label: str) -> QuantityTable:
        group, name = places[label]
        # Another group with a variable of this name is about something else, such as a station.
        related = {g: own for g, own in groups.items() if g in ("", group) or name not in own}
        return _File(path, related, group, named).part(name)

    measured = [label for label, (group, name) in places.items() if files[group].is_measured(name)]
    return FileContents(list(places), part, measured)


class _File:
    """The variables of a file as one group sees them: its own, and then the nearest."""

    def __init__(
        self, path: Path, groups: Mapping[str, xr.Dataset], own: str, named: Collection[str]
    ) -> None:
        self.path, self.named = path, named
        self.sizes: dict[Hashable, int] = {}
        self.variables: dict[str, xr.Variable] = {}
        #: The variables of the group and of those around it, which CF lets it refer to by name.
        self.in_scope: set[str] = set()
        around = [g for g in groups if not g or f"{own}/".startswith(f"{g}/")]
        for group in dict.fromkeys([*sorted(around, key=len, reverse=True), *groups]):
            for name, variable in groups[group].variables.items():
                fits = all(self.sizes.get(dim, n) == n for dim, n in variable.sizes.items())
                is_usable = variable.dtype.kind != "V" and (group in around or variable.dims)
                if fits and is_usable and name not in self.variables:
                    self.variables[str(name)] = variable
                    self.sizes |= variable.sizes
            self.in_scope |= self.variables.keys() if group in around else set()
        #: Each variable's role, such as latitude, and how strong the evidence for it is.
        self.roles = {n: column_role(n, v.attrs) for n, v in self.variables.items()}
        self.is_grid = "featuretype" not in {
            str(key).lower() for key in groups[""].attrs
        } and not any("cf_role" in variable.attrs for variable in self.variables.values())

    def _values(self, name: str) -> np.ndarray:
        return unpacked(self.path, name, self.variables[name])

    def _listed(self, name: str, attribute: str) -> list[str]:
        others = reference(self.variables[name], attribute).replace(":", " ").split()
        others = [other.rpartition("/")[2] for other in others]
        return [other for other in others if other in self.variables and other != name]

    def _having(self, attribute: str) -> dict[str, xr.Variable]:
        return {n: v for n, v in self.variables.items() if attribute in v.attrs and v.ndim == 1}

    @cached_property
    def _auxiliary(self) -> set[str]:
        keys = ("coordinates", "ancillary_variables", "bounds", "climatology")
        names = {other for n in self.variables for key in keys for other in self._listed(n, key)}
        links = ("sample_dimension", "instance_dimension", "cf_role")
        return names | {name for key in links for name in self._having(key)}

    def is_measured(self, name: str) -> bool:
        """Tell a measurement from a position, a flag and the like."""
        variable = self.variables[name]
        is_plain = name not in self._auxiliary and name not in self.sizes
        is_plain &= not is_declared_category(variable) and self.roles[name][0] is None
        return is_plain and bool(units_of(variable) or variable.dtype.kind == "f")

    def part(self, name: str) -> QuantityTable:
        """Read the cells of a variable that have a value."""
        variable, values = self.variables[name], self._values(name)
        for dim in variable.dims:
            attrs = self.variables[str(dim)].attrs if dim in self.variables else {}
            if role_of(dim, attrs)[0] == "member" and self.sizes[dim] > 1 and self.is_grid:
                raise ValueError(
                    f"{name!r} is an ensemble along {dim!r}. Open it with xda.open_ensemble, or "
                    "pass one member to xda.make_observations."
                )
        cells = np.nonzero(~np.isnan(values))
        index = self._reach(name, dict(zip(variable.dims, cells, strict=True)))
        within = [n for n, v in self.variables.items() if n != name and set(v.dims) <= set(index)]
        placing = self._positions(name, within)
        flags = self._flags(name, within, placing)
        ancillary = [n for n in self._listed(name, "ancillary_variables") if n in within]
        wanted = {*placing, *flags, *ancillary}
        profiles = profiles_at(self.variables, index, self._decoded)
        is_list = not self.is_grid or bool(profiles)
        wanted |= {n for n in within if is_list or n.lower() in self.named or self._is_lead(n)}
        wanted |= {f"{name}_{word}" for word in _ERRORS}
        scalars = (n for n in self._listed(name, "coordinates") if not self.variables[n].ndim)
        wanted |= {n for n in scalars if self.roles[n][0] is None}  # such as a wavelength
        columns = {n: self._column(n, index) for n in within if n in wanted}
        checks = [
            by_meanings(n, columns[n][0], self.variables[n])._replace(fixed=fixed)
            for n, fixed in flags.items()
        ]
        checks.append(
            QualityFlag("valid range", values[cells], in_valid_range(values[cells], variable), True)
        )
        errors = self._error(name, ancillary, columns)
        positions = {n: columns.pop(n) for n in placing}
        self._fill_from_nominal(name, within, index, positions)
        self._add_geographic(name, positions)
        self._add_delay(within, index, positions)
        columns = {f"{n}_in_file" if n.lower() in _RESERVED else n: c for n, c in columns.items()}
        columns |= {"value": (values[cells], quantity_of(variable)), **errors}
        columns |= self._periods(name, placing, index)
        for label, stated in stated_columns(dict(self.variables.items()), name).items():
            if index.keys() >= set(stated.dims):
                taken = stated.values[tuple(index[dim] for dim in stated.dims)]
                columns[label] = np.broadcast_to(taken, len(cells[0])), stated.attrs

        def place(row: int) -> str:
            return f"{name}[{', '.join(str(along[row]) for along in cells)}]"

        return QuantityTable(as_table(columns, positions, place, checks, profiles))

    def _is_lead(self, name: str) -> bool:
        return is_lead(Column(name, np.empty(0), self.variables[name].attrs))

    def _decoded(self, name: str) -> xr.Variable:
        variable = self.variables[name]
        return xr.Variable(variable.dims, self._values(name), described(variable))

    def _column(self, name: str, index: Index) -> tuple[np.ndarray, Attributes]:
        variable, count = self.variables[name], len(next(iter(index.values())))
        values = self._values(name)
        values = values.astype(object) if values.dtype.kind == "U" else values
        taken = values[tuple(index[dim] for dim in variable.dims)]
        return np.broadcast_to(taken, count), described(variable)

    def _periods(self, name: str, positions: list[str], index: Index) -> RawColumns:
        """Return the start and end of each value's period, if it is a mean or sum over time."""
        for time in (n for n in positions if self.roles[n][0] == "time"):
            method = method_over_time(self.variables[name].attrs, time)
            for bounds in self._listed(time, "bounds") if method else ():
                dims = self.variables[time].dims
                if self.variables[bounds].dims[:-1] == dims:
                    count, attrs = len(next(iter(index.values()))), described(self.variables[time])
                    ends = self._values(bounds)[tuple(index[dim] for dim in dims)]
                    ends = np.broadcast_to(ends, (count, 2))
                    own = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
                    columns = {n: (ends[:, i], own) for i, n in enumerate(BOUNDS_COLUMNS)}
                    return columns | {"cell_method": (np.full(count, method), {})}
        return {}

    def _reach(self, name: str, index: Index) -> Index:
        """Follow the links of ragged arrays, from samples to profiles to stations."""
        for _ in range(3):
            for link, variable in self._having("instance_dimension").items():
                target = self._dimension(link, "instance_dimension")
                if variable.dims[0] in index and target not in index:
                    index[target] = self._owners(link, index[variable.dims[0]], self.sizes[target])
            for link, variable in self._having("sample_dimension").items():
                samples = str(variable.attrs["sample_dimension"]).strip()
                if samples in index and variable.dims[0] not in index:
                    self._follow_counts(name, link, index)
        # A map may lie beside a time axis of length one.
        times = [v for n, v in self.variables.items() if self.roles[n][0] == "time"]
        if not any(time.dims and set(time.dims) <= set(index) for time in times):
            first = np.zeros(len(next(iter(index.values()))), int)
            index |= {dim: first for time in times if time.size == 1 for dim in time.dims}
        for other in self._listed(name, "coordinates"):
            dims = set(self.variables[other].dims)
            if not dims <= set(index) and self.roles[other][0]:
                raise ValueError(
                    f"{name!r} has the coordinate {other!r} on {listed(dims)}, which no count or "
                    "index variable links to it. Add sample_dimension or instance_dimension."
                )
        return index

    def _dimension(self, link: str, attribute: str) -> str:
        dim = str(self.variables[link].attrs[attribute]).strip()
        if dim not in self.sizes:
            raise ValueError(
                f"{link!r} has {attribute}={dim!r}, which is no dimension. Correct it."
            )
        return dim

    def _owners(self, link: str, rows: np.ndarray, size: int) -> np.ndarray:
        owners = self._values(link).astype(float)[rows]
        if (wrong := ~((owners >= 0) & (owners < size) & (owners == np.round(owners)))).any():
            raise ValueError(
                f"{link}[{rows[wrong][0]}] is {owners[wrong][0]:g}, and must be an index from 0 to "
                f"{size - 1}. The file is damaged, or counts from 1."
            )
        return owners.astype(np.int64)

    def _counts(self, link: str) -> np.ndarray:
        counts = np.nan_to_num(self._values(link).astype(float))
        size = self.sizes[self._dimension(link, "sample_dimension")]
        if (wrong := (counts < 0) | (np.cumsum(counts.clip(0, size + 1)) > size)).any():
            raise ValueError(
                f"{link}[{wrong.argmax()}] is {counts[wrong][0]:g}, which does not fit the {size} "
                "samples. The file is damaged."
            )
        return counts.astype(np.int64)

    def _follow_counts(self, name: str, link: str, index: Index) -> None:
        counts, features = self._counts(link), self.variables[link].dims
        samples, ends = index[self._dimension(link, "sample_dimension")], np.cumsum(counts)
        if (samples >= counts.sum()).any():
            raise ValueError(
                f"{link!r} adds up to {counts.sum()}, but {name!r} has a value at sample "
                f"{samples.max()}. The file is damaged."
            )
        owner = index[features[0]] = np.searchsorted(ends, samples, side="right")
        # Where each variable has its own samples, those of one cast pair off with its depths.
        for other, variable in self._having("sample_dimension").items():
            dim = str(variable.attrs["sample_dimension"]).strip()
            on_it = [n for n, v in self.variables.items() if v.dims == (dim,)]
            places = [n for n in on_it if self.roles[n][1] >= BY_ATTRIBUTE]
            if variable.dims != features or dim in index or not places:
                continue
            theirs = self._counts(other)
            if not (differs := theirs[owner] != counts[owner]).any():
                index[dim] = samples - ends[owner] + np.cumsum(theirs)[owner]
            elif set(places) & set(self._listed(name, "coordinates") or places):
                at = owner[differs][0]
                raise ValueError(
                    f"{link}[{at}] is {counts[at]} and {other}[{at}] is {theirs[at]}, so "
                    f"{name!r} cannot be paired with {places[0]!r}. The file is damaged."
                )

    def _positions(self, name: str, within: list[str]) -> list[str]:
        """Choose the coordinates that a variable declares, and the likeliest of other roles."""
        declared = {*self._listed(name, "coordinates"), *map(str, self.sizes)}
        roles = {n: self.roles[n] for n in within}
        chosen = []
        for role in ("latitude", "longitude", "time", "vertical", "x", "y"):
            # An undeclared "pressure" is more likely a measurement than a position.
            least = BY_NAME if role == "vertical" else 0
            rivals = {
                n: (n in declared, n in self.in_scope, strength)
                for n, (own, strength) in roles.items()
                if own == role
                and (n in declared or strength > least or n.lower() in _ALWAYS_POSITIONS)
                and (n in declared or n in self.in_scope or role != "vertical")
                and (role == "time" or self.variables[n].dtype.kind in "fiu")
            }
            rivals = {n: rank for n, rank in rivals.items() if not self._is_nominal(n, rivals)}
            best = max(rivals.values(), default=None)
            chosen += [n for n, rank in rivals.items() if rank == best or (rank[0] and least)]
        # A grid's other axes, such as a wavelength, are positions too.
        spanned = {dim for n in chosen for dim in self.variables[n].dims}
        axes = set(self.variables[name].dims) - spanned - {"obs"} if self.is_grid else set()
        return chosen + [n for n in within if n in axes and roles[n][0] is None]

    def _is_nominal(self, name: str, rivals: Mapping[str, tuple[bool, bool, int]]) -> bool:
        """Tell whether a position is a station's nominal one, beside a precise one (CF 9.5)."""
        return any(self._refines(other, name) for other in rivals if rivals[other] >= rivals[name])

    def _refines(self, precise: str, nominal: str) -> bool:
        """Tell whether a latitude or longitude gives another's place for each sample."""
        roles = {self.roles[precise][0], self.roles[nominal][0]}
        is_finer = self.variables[precise].size > self.variables[nominal].size
        return is_finer and roles in ({"latitude"}, {"longitude"})

    def _fill_from_nominal(
        self, name: str, within: list[str], index: Index, positions: RawColumns
    ) -> None:
        """Give a sample that lacks its precise position the nominal one."""
        for nominal in set(self._listed(name, "coordinates")) & set(within):
            for precise, (values, attrs) in positions.items():
                if not self.is_grid and self._refines(precise, nominal):
                    usual = self._column(nominal, index)[0]
                    positions[precise] = np.where(np.isnan(values), usual, values), attrs

    def _flags(self, name: str, within: list[str], positions: list[str]) -> dict[str, bool]:
        """Find the quality flags, and tell for each whether it is that of a position."""
        others = {n: self.variables[n].attrs for n in within}
        flags = {
            n: n.lower() == "position_qc"
            for n in within
            if n.lower() == "position_qc" or is_row_flag(n)
        }
        for owner in (*positions, name):
            own = flag_names(owner, self.variables[owner].attrs, others)
            flags |= dict.fromkeys(own, owner != name)
        return flags

    def _error(self, name: str, ancillary: list[str], columns: RawColumns) -> RawColumns:
        """Return the variable that CF marks as the standard error, or else one named like it."""
        names = [
            n
            for n in ancillary
            if str(columns[n][1].get("standard_name")).endswith(" standard_error")
        ] or [f"{name}_{word}" for word in _ERRORS]
        found = [columns[n] for n in names if n in columns and columns[n][0].dtype.kind in "fiu"]
        if len(found) != 1 or np.isnan(found[0][0]).all():
            return {}
        values, attrs = found[0]
        multiple = float(attrs.get("standard_error_multiplier", 1))
        return {"error_std": (values / multiple, {"units": attrs.get("units", "")})}

    def _add_geographic(self, name: str, positions: RawColumns) -> None:
        """Replace projected positions, which mean nothing on another grid, by geographic ones."""
        roles = {self.roles[n][0]: n for n in positions}
        if "x" not in roles or "y" not in roles:
            return
        if not {"latitude", "longitude"} <= set(roles):
            if not (mappings := self._listed(name, "grid_mapping")):
                return
            plane = [Coordinate.of(roles[role], self.variables[roles[role]], role) for role in "xy"]
            mapping = GridMapping(mappings[0], self.variables[mappings[0]].attrs, plane)
            x, y = (positions[roles[role]][0].astype(float) for role in "xy")
            longitude, latitude = mapping.to_geographic(x, y)
            positions |= {"latitude": (latitude, {}), "longitude": (longitude, {})}
        del positions[roles["x"]], positions[roles["y"]]

    def _add_delay(self, within: list[str], index: Index, positions: RawColumns) -> None:
        """Refine the file's one time by that of each scan line or pixel."""
        time = next((n for n in positions if column_role(n, positions[n][1])[0] == "time"), None)
        for other in filter(_DELAY.fullmatch, within):
            if time is None or not set(self.variables[time].dims) < set(self.variables[other].dims):
                continue
            (times, attrs), (delay, own) = positions[time], self._column(other, index)
            step, _, origin = str(attrs.get("units", "")).partition(" since ")
            if " since " in own.get("units", ""):
                positions[time] = delay, {**attrs, "units": own["units"]}
            elif origin and (linear := conversion(own.get("units") or "s", step)):
                positions[time] = times + delay.astype(np.float64) * linear[0], attrs
            else:
                raise ValueError(
                    f"{other!r} cannot be added to {time!r}. Give the one a unit of time, and the "
                    "other an origin, as in 'seconds since 2010-01-01'."
                )
            return

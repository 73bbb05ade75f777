"""Write an analysis into copies of the members' own files, from which the model can start."""

import os
import shutil
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from xda._arrays import Array, Attributes
from xda._cluster import in_threads
from xda._messages import listed
from xda._progress import check_progress, compute
from xda._version import VERSION
from xda.conventions._cf_terms import partner_names
from xda.conventions._registry import conventions_of
from xda.geometry._names import GOES_WITH
from xda.geometry._time import holds_dates
from xda.io._lazy_reading import NETCDF_LOCK, Stamp, reading
from xda.io._netcdf3 import RECORD_COUNT, check_length
from xda.io.ensemble._gather import Paths, find_members, gather
from xda.io.ensemble._member_files import engine_of, netcdf_groups, open_apart
from xda.io.ensemble._stack import outer
from xda.io.write._assimilated import records_for
from xda.io.write._batches import Chunk, Drafts, write_tasks
from xda.io.write._datasets import PLACEHOLDER, PathLike, as_file, checked_path, filled
from xda.io.write._native import NativeFile, open_native, with_changes
from xda.io.write._placement import Destination, Restart, place, writable
from xda.io.write._staging import Transaction, writing_to

#: The position of a file among the restarts, and the variable that has changed in it.
Change = tuple[int, Hashable]


def write_restarts(
    ds: xr.Dataset | xr.DataArray,
    sources: Paths,
    path: PathLike | None = None,
    *,
    group: str | None = None,
    progress: bool | None = None,
) -> list[Path]:
    """Write an analysis into copies of each member's own files, so that the model can restart.

    Only the values that changed are replaced, in the stored type and order of dimensions. Their
    checksums are dropped, and the analysis is recorded in global attributes. All else is kept.

    Parameters
    ----------
    ds : Dataset or DataArray
        The analysis. It may have only some of the files' variables, members, times or points.
    sources : str, path-like or a list of them
        The members' netCDF or HDF5 files, as they were given to :func:`xda.open_ensemble`.
    path : str or path-like, optional
        Where each member goes, with ``{member}`` or a format such as ``{member:03d}``. It is a
        folder if a member has several files, or if it ends in a slash. By default the sources are
        replaced: all of them, or none if there is an error or the process is killed.
    group : str, optional
        The group that holds the variables. By default it is found by their names.
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.

    Returns
    -------
    list of pathlib.Path
        The restart files.

    Raises
    ------
    ValueError
        If the files have another grid, time or members, or a value is one that they cannot hold.
    """
    check_progress(progress)
    job = RestartJob.of(as_file(ds), sources, path, group)
    with Transaction() as transaction, job.writing(transaction) as (work, answers):
        answers += compute(*work, progress=progress, description="Writing restarts")
    return job.targets


@dataclass(frozen=True)
class RestartJob:
    """An analysis, and the files to which it goes. Making one checks them and writes nothing."""

    ds: xr.Dataset
    restarts: list[Restart]
    targets: list[Path]
    group: str
    #: The variables of the files that must change together with each.
    partners: Mapping[str, list[str]]

    @classmethod
    def of(
        cls, ds: xr.Dataset, sources: Paths, path: PathLike | None, group: str | None = None
    ) -> "RestartJob":
        """Match an analysis with its sources."""
        found = find_members(sources)
        for file in (file for files, _ in found for file in files):
            if engine_of(file) != "netcdf4":
                raise ValueError(
                    f"sources includes {str(file)!r}, and restarts are written only to netCDF and "
                    "HDF5 files. Write the analysis with to_netcdf or to_zarr."
                )
        if group is None:
            group = _group_with(found[0].files[0], [str(name) for name in writable(ds)])
        # Times are compared as the analysis has them. All else is compared as it is stored.
        is_dated = any(holds_dates(variable) for variable in ds.variables.values())
        options = {"group": group or None, "decode_times": is_dated, "decode_timedelta": False}
        with ExitStack() as opened:
            members = gather(found, options, opened, apart=True)
            restarts, state = place(ds, members), members[0][1].ds
        together = {k: v for one in conventions_of(state) for k, v in one.together.items()}
        return cls(ds, restarts, _targets(restarts, path), group, partner_names(state, together))

    def with_values(self, analysis: xr.Dataset) -> "RestartJob":
        """Return the job for the analysis of a prior, if this one was made for the prior."""
        same_order = {
            n: analysis.variables[n].transpose(*v.dims) for n, v in writable(self.ds).items()
        }
        ds = self.ds.assign(same_order)
        ds.attrs = analysis.attrs
        return replace(self, ds=ds)

    @contextmanager
    def writing(
        self, transaction: Transaction, assimilated: Sequence[str] = ()
    ) -> Iterator[tuple[list[Array], list[np.ndarray]]]:
        """Copy the sources, and offer the dask arrays that change the copies.

        The caller computes these, and puts the results into the list that is offered with them.
        ``assimilated`` has the fingerprints of the observations that the files are to record.
        """
        sources = [Stamp.of(restart.path) for restart in self.restarts]
        paths = transaction.stage(self.targets, "netCDF")

        def copy(file: int) -> None:
            with writing_to(paths[file]):
                shutil.copyfile(sources[file].path, paths[file])
            with reading(sources[file].path):
                records = check_length(Path(paths[file]))
            if records is not None:  # the library opens a streamed file only if they are counted
                with open(paths[file], "rb+") as draft:
                    draft.seek(RECORD_COUNT)
                    draft.write(records)

        in_threads(copy, range(len(paths)))
        writer = _RestartWriter(Drafts(paths), self.restarts, self.group)
        variables = writable(self.ds)
        lazy = {name: v for name, v in variables.items() if v.chunks is not None}
        changes = writer.write_at_once({n: v for n, v in variables.items() if n not in lazy})
        work, answers = [write_tasks(lazy, writer)] if lazy else [], list[np.ndarray]()
        with writer.drafts.kept_open():
            yield work, answers
        assert len(answers) == len(work), "the copies have not been written"
        changes = changes.union(*(batch for answer in answers for batch in answer))
        self._check_partners({name for _, name in changes})
        self._finish(writer.drafts, changes, assimilated)
        for source in sources:
            source.check()

    def _check_partners(self, changed: set[Hashable]) -> None:
        """Refuse to change a variable whose partners are in the files, and not in the analysis."""
        for name, partners in self.partners.items():
            absent = [other for other in partners if other not in self.ds.data_vars]
            if absent and name in changed and GOES_WITH not in self.ds.variables[name].attrs:
                raise ValueError(
                    f"The analysis changes {name!r} and lacks {listed(absent)}, which the model "
                    "needs to agree with it. Analyse the whole Dataset, and choose with update=. "
                    f"If you make them agree yourself, set ds[{name!r}].attrs[{GOES_WITH!r}] = ''."
                )

    def _finish(self, drafts: Drafts, changes: set[Change], assimilated: Sequence[str]) -> None:
        """Bring the headers of the files up to date."""
        # FV3 sums a variable over all six tiles, so a change in one makes all their sums stale.
        stale = {(self.restarts[file].source, name) for file, name in changes}
        changed = {file for file, _ in changes}
        members: dict[int, dict[str, Path]] = {}
        for restart, draft, target in zip(self.restarts, drafts.paths, self.targets, strict=True):
            members.setdefault(restart.source, {})[draft] = target
        records = records_for(members.values(), assimilated) if assimilated else {}
        for file, (restart, draft) in enumerate(zip(self.restarts, drafts.paths, strict=True)):
            names = [
                d.stored_name for d in restart.destinations if (restart.source, d.name) in stale
            ]
            if names:
                attrs = {**self.ds.attrs, **records.get(draft, {})}
                with writing_to(draft), NETCDF_LOCK, open_native(draft, str(restart.path)) as own:
                    own.set_attributes(_provenance(attrs, own.attributes()))
                    for name in names:
                        own.drop_checksum(f"{self.group}/{name}".strip("/"))
            if self.targets.count(self.targets[file]) > 1 and file in changed:
                raise ValueError(
                    f"sources: several members are links to {str(self.targets[file])!r}, which the "
                    "analysis changes. Give each its own copy, or write elsewhere with path=."
                )
            if not names and self.targets[file] == restart.path.resolve():
                os.remove(draft)


def _group_with(path: Path, names: Sequence[str]) -> str:
    """Find the group that holds most of some variables. In a tie it is the root, ""."""
    with NETCDF_LOCK, open_apart(Stamp.of(path)) as file:
        held = {
            g.path.strip("/"): len(g.variables.keys() & set(names)) for g in netcdf_groups(file)
        }
    groups = [group for group, count in held.items() if count == max(held.values())]
    if len(groups) > 1 and "" not in groups:
        raise ValueError(
            f"sources: {str(path)!r} has the analysis's variables in the groups "
            f"{listed(groups)}. Choose one, as in group={groups[0]!r}."
        )
    return groups[0]


def _targets(restarts: Sequence[Restart], path: PathLike | None) -> list[Path]:
    if path is None:
        return [restart.path.resolve() for restart in restarts]
    text = checked_path(path)
    if PLACEHOLDER.search(text) and any(len(restart.labels) > 1 for restart in restarts):
        raise ValueError(
            f"path={text!r} asks for a file per member, but a source holds several members, and "
            "is copied whole. Leave '{member}' out."
        )
    targets, sources = [], {restart.path.resolve() for restart in restarts}
    for restart in restarts:
        target = Path(filled(text, restart.labels[0]))
        if restart.inner or text.endswith(("/", os.sep)) or target.is_dir():
            target /= restart.inner or restart.path.name
        targets.append(target.resolve())
        is_named = Path(os.path.abspath(target)) in (restart.path, restart.path.resolve())
        if targets[-1] in sources and not is_named:
            raise ValueError(
                f"path={text!r} would replace the prior's {str(targets[-1])!r}, since "
                f"{str(target)!r} is a link to it or the file of another member. Remove the link, "
                "or write elsewhere. To replace the prior, give no path."
            )
    if len(set(targets)) < len(targets):
        raise ValueError(
            f"path={text!r} gives several members the same file. Put '{{member}}' in it, as in "
            "'analysis/mem{member:03d}/'."
        )
    return targets


def _provenance(analysis: Attributes, file: Mapping[str, object]) -> dict[str, object]:
    """Return the global attributes that record an analysis; None removes an earlier one's."""
    attrs: dict[str, object] = {key: None for key in file if key.startswith("xda_")}
    attrs |= {str(key): value for key, value in analysis.items() if str(key).startswith("xda_")}
    attrs["xda_version"] = VERSION
    history = file.get("history", "")
    if isinstance(history, str):
        known = history.splitlines()
        lines = str(analysis.get("history", "")).splitlines()
        # The rest of the analysis's history may be that of another file of the member.
        if added := [line for line in lines if "xda" in line and line not in known]:
            attrs["history"] = "\n".join([*filter(None, [history.rstrip("\n")]), *added])
    return attrs


@dataclass(frozen=True)
class _RestartWriter:
    """Writes chunks of the analysis into the copies, and tells what has changed."""

    drafts: Drafts
    restarts: list[Restart] = field(repr=False)
    group: str

    def __call__(self, blocks: Sequence[Chunk]) -> set[Change]:
        by_name = {block.name: block for block in blocks}
        parts = [
            [
                (destination, *part)
                for destination in restart.destinations
                if destination.name in by_name
                and (part := _part(by_name[destination.name], destination))
            ]
            for restart in self.restarts
        ]
        changes: set[Change] = set()

        def opener(file: int) -> AbstractContextManager[NativeFile]:
            return open_native(self.drafts.paths[file], str(self.restarts[file].path))

        def write(file: int, native: NativeFile) -> None:
            source = str(self.restarts[file].path)
            for destination, indices, values in parts[file]:
                name = f"{self.group}/{destination.stored_name}".strip("/")
                if _put(native, name, indices, values, f"{destination.name!r} for {source!r}"):
                    changes.add((file, destination.name))

        self.drafts.visit([file for file, own in enumerate(parts) if own], opener, write)
        return changes

    def write_at_once(self, variables: Mapping[Hashable, xr.Variable]) -> set[Change]:
        """Write the variables that are in memory."""
        whole = {name: tuple(slice(0, size) for size in v.shape) for name, v in variables.items()}
        return self([Chunk(name, whole[name], v.values) for name, v in variables.items()])


def _part(block: Chunk, destination: Destination) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Return the indices in a file that a chunk covers, and its values in the file's order."""
    values, taken, indices, order = block.values, {}, {}, {}
    for axis in destination.axes:
        in_file, position = axis.in_file, axis.of_analysis
        if position is None:
            # One value goes to all of these indices.
            position, values = values.ndim, values[..., np.newaxis]
            taken[position] = np.zeros(1, np.intp)
        else:
            region = block.region[position]
            inside = (axis.in_analysis >= region.start) & (axis.in_analysis < region.stop)
            taken[position], in_file = axis.in_analysis[inside] - region.start, in_file[inside]
        if not in_file.size:
            return None
        if axis.of_file is not None:
            indices[axis.of_file], order[axis.of_file] = in_file, position
    values = values[outer([taken[position] for position in range(values.ndim)])]
    kept = [order[axis] for axis in range(len(order))]
    values = np.moveaxis(values, kept, range(len(kept)))
    values = values.reshape(values.shape[: len(kept)])
    in_files = [indices[axis] for axis in range(len(indices))]
    return in_files, np.broadcast_to(values, [at.size for at in in_files])


def _put(
    file: NativeFile, name: str, indices: Sequence[np.ndarray], values: np.ndarray, subject: str
) -> bool:
    """Replace the values that differ at some indices of a variable, and tell whether any did."""
    variable, storage = file.variable(name)
    box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in indices)
    stored = np.array(variable[box], storage.dtype, ndmin=1, copy=None)
    within = outer([at - at.min() for at in indices])
    numbers = with_changes(stored[within], np.atleast_1d(values), storage, subject)
    if numbers is not None:
        stored[within] = numbers
        variable[box] = stored if indices else stored[0]
    return numbers is not None

"""The runs of `esmda` with each member in a folder."""

from collections.abc import Hashable
from functools import partial
from pathlib import Path

import xarray as xr

from xda._messages import listed
from xda.conventions._registry import layout_of
from xda.cycling._checkpoint import labelled_digest
from xda.cycling._model_runs import RunError, Runs, joined
from xda.cycling.folders._commands import ONE_AT_A_TIME
from xda.cycling.folders._files import open_members, with_state_file
from xda.cycling.folders._member import MemberFolder
from xda.cycling.folders._runner import (
    Runner,
    Start,
    Task,
    each_members_scalars,
    folder_names,
    numbers_of,
)
from xda.io.write._datasets import as_file


def run_in_folders(
    runner: Runner, ensemble: xr.Dataset, member: Hashable, number: int, fewest: int
) -> Runs:
    """Run the model on each member's parameters, for the ``number``-th time, from 1."""
    model, layout = runner.model, layout_of(ensemble)
    labels, scalars = ensemble.get_index(member).to_numpy(), each_members_scalars(ensemble, member)
    fields = [name for name in layout.fields if name not in scalars[0][1]]
    if fields and model.write is None and (model.restart_as or "/").endswith("/"):
        raise ValueError(
            f"The model would not get {listed(fields)}, since templates see only scalars. Give it "
            "write=, or the name of a netCDF file for the member as restart_as=."
        )
    if model.after_analysis is not None or model.carry:
        raise ValueError("after_analysis= and carry= have no meaning for esmda. Leave them out.")

    def start(k: int, folder: Path) -> Start:
        label, own = scalars[k]
        values = {**numbers_of(own), "member": label, "cycle": number}
        with ONE_AT_A_TIME:
            ds = ensemble.isel({member: k}, drop=True).compute()
            if model.write is not None:
                runner.template.lay(folder, values)
                model.write(ds, folder)
            elif model.restart_as is not None:
                with_state_file(MemberFolder(folder, (), ()), ds, model.restart_as)
        return Start(values, (), own)

    def accept(left: MemberFolder, start: Start) -> MemberFolder:
        if model.read is not None:
            output = model.read(left.path)
            return with_state_file(left, as_file(output))
        _output(left)
        return left

    key, names = runner.key(labelled_digest(ensemble, layout)), folder_names(labels)
    folder = runner.folder.cycle(number) / "forecast"
    tasks = {
        k: Task(folder / names[label], key, [partial(start, k)] * (1 + model.retries), accept)
        for k, label in enumerate(labels.tolist())
    }
    outcomes = runner.run(tasks, {}, len(labels) - fewest)
    failures = {k: one for k, one in outcomes.items() if isinstance(one, RunError)}
    if len(labels) - len(failures) < fewest:
        return Runs(None, failures)
    outputs = [_output(one) for one in outcomes.values() if isinstance(one, MemberFolder)]
    return Runs(joined(outputs, member), failures)


def _output(member: MemberFolder) -> xr.Dataset | xr.DataArray:
    """Read what a run has left. A lone variable on ``obs`` holds the predictions themselves."""
    with open_members([member], {}) as ds:
        ds.load(scheduler="synchronous")
    arrays = list(ds.data_vars.values())
    return arrays[0] if len(arrays) == 1 and arrays[0].dims == ("obs",) else ds

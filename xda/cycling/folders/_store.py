"""Writing an ensemble into a new folder for each member."""

import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import xarray as xr

from xda._progress import compute
from xda.cycling._assimilate import Analysed
from xda.cycling._checkpoint import open_learned
from xda.cycling._model_runs import RunError
from xda.cycling.folders._files import handed_back, with_all_files
from xda.cycling.folders._member import LOG, MemberFolder
from xda.cycling.folders._run_folder import remove
from xda.cycling.folders._runner import Runner
from xda.cycling.folders._template import Values, words_of
from xda.io.write._datasets import writing
from xda.io.write._restarts import RestartJob
from xda.io.write._staging import Transaction, _flush

#: What is learned for each value of a lazy state can take as much room as ten members.
_LEARNED = ".xda-learned.nc"


def stored(
    runner: Runner,
    ds: xr.Dataset,
    sources: Mapping[str, MemberFolder],
    target: Path,
    *,
    group: object,
    for_model: bool,
    balancing: Sequence[Values] | None,
    analysed: Analysed | None,
) -> tuple[list[MemberFolder], Analysed | None]:
    """Copy the members of ``sources`` to folders of those names, with the values of ``ds``.

    What is lazy in ``analysed`` is computed in the same pass. ``balancing`` has the values with
    which to run ``after_analysis``, if it is to run.
    """
    for abandoned in target.parent.glob("draft_" + "[0-9a-f]" * 32):
        remove(abandoned)
    # A command that has outlived an earlier job must never find this folder under its old name.
    draft = target.with_name(f"draft_{uuid.uuid4().hex}")
    members, originals, seen = [], [], set[Path]()
    for name, source in sources.items():
        # The writer makes the copies itself, but takes each source only once.
        is_again = source.state_files[0].resolve() in seen
        seen.add(source.state_files[0].resolve())
        member = source.copied_to(draft / name, without=() if is_again else source.state)
        originals.append(member if is_again else source)
        if source.key and source.path.parent.name == name:  # it is this member's own forecast
            member = replace(member, prior=os.path.relpath(source.path, member.path))
        members.append(member)
    lazy = {n: v for n, v in analysed.learned.items() if v.chunks} if analysed else {}
    analysed = _write(ds, originals, members, group, analysed)
    if for_model:
        members = [handed_back(runner, member) for member in members]
    if balancing is not None:
        members = _balanced(runner, members, balancing)
    for member in members:
        member.save()
    _flush(*draft.rglob("*"), draft)
    remove(target)
    draft.rename(target)
    _flush(target.parent, runner.folder.path)
    if analysed and lazy:
        learned = open_learned(target / _LEARNED, None, xr.Dataset(lazy)).variables
        analysed = replace(analysed, learned={**analysed.learned, **{n: learned[n] for n in lazy}})
    return [replace(member, path=target / member.path.name) for member in members], analysed


def _write(
    ds: xr.Dataset,
    originals: Sequence[MemberFolder],
    members: Sequence[MemberFolder],
    group: object,
    analysed: Analysed | None,
) -> Analysed | None:
    # The history has the time of day, and a run that is resumed is to write the same files.
    ds = ds.copy()
    ds.attrs.pop("history", None)
    targets = {
        old: new
        for original, member in zip(originals, members, strict=True)
        for old, new in zip(original.state_files, member.state_files, strict=True)
    }
    job = RestartJob.of(ds, [one.state_files for one in originals], None, group)  # type: ignore[arg-type]
    job = replace(job, targets=[targets[restart.path] for restart in job.restarts])
    with Transaction() as transaction, ExitStack() as files:
        work, answers = files.enter_context(job.writing(transaction))
        if analysed is None:
            answers += compute(*work, progress=False)
            return None
        small, more = {n: v for n, v in analysed.learned.items() if v.chunks is None}, []
        if large := {n: v for n, v in analysed.learned.items() if n not in small}:
            groups, path = {"/": xr.Dataset(large)}, members[0].path.with_name(_LEARNED)
            more = files.enter_context(writing(groups, path, "netCDF", {}, transaction)).work
        analysed, done = replace(analysed, learned=small).computed_with([*work, *more])
        answers += done[: len(work)]
    return analysed


def _balanced(
    runner: Runner, members: Sequence[MemberFolder], values: Sequence[Values]
) -> list[MemberFolder]:
    """Run ``after_analysis`` in each member's folder, with the template's files at hand."""
    command = runner.model.after_analysis
    assert command is not None

    def balance(k: int) -> MemberFolder:
        folder, log = members[k].path, members[k].path / LOG
        try:
            with runner.template.lent_to(folder, values[k]):
                runner.commands.run(words_of("after_analysis", command, values[k]), folder, log)
        except RunError as error:
            raise ValueError(
                f"In cycle {values[k]['cycle']}, after_analysis failed for member "
                f"{values[k]['member']} ({error.reason}). Mend it, and run again. {error.log}"
            ) from None
        return with_all_files(runner.model, members[k])

    with closing(runner.commands.each(balance, range(len(members)))) as done:
        return [member for _, member in sorted(done, key=lambda pair: pair[0])]

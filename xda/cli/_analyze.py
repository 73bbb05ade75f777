"""``xda analyze``: files in, files out, in one transaction."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import xarray as xr

from xda._arrays import Array
from xda._progress import compute
from xda.analysis._result import Result, groups_of
from xda.cli._csv import write_csv
from xda.cli._inputs import (
    observation_keywords,
    open_prior,
    prior_files,
    read_observations,
)
from xda.cli._keywords import chosen_filter, filter_keywords, flags_by_keyword
from xda.cli._outputs import Output, check_formats, checked_outputs, restart_job
from xda.cli._reruns import Earlier
from xda.cli._scheduler import check_scheduler, scheduler
from xda.cli._summary import provenance, use_and_fit
from xda.cli._terminal import complain, flush_or_discard, naming_flags, reason, say
from xda.io.write._assimilated import add_record
from xda.io.write._datasets import stage, writing
from xda.io.write._increments import increments
from xda.io.write._restarts import RestartJob
from xda.io.write._staging import Transaction, undo_interrupted, writing_to
from xda.plot._report import Report

_ALREADY = (
    "These observations were already assimilated, so nothing was written or changed. To analyse "
    "them with other settings, start from the files as they were before."
)


def analyze(options: Namespace) -> None:
    """Run a job and summarise it. Nothing is raised once its files are in place."""
    transaction = Transaction()
    try:
        with transaction:
            summary = _run(options, transaction)
        say(*summary)
    except (Exception, KeyboardInterrupt) as error:
        if not transaction.is_committed:
            raise
        if not isinstance(error, BrokenPipeError):
            with suppress(OSError):
                complain("warning", f"The job is done, but has no summary: {reason(error)}")
    flush_or_discard()


def _run(options: Namespace, transaction: Transaction) -> list[str]:
    """Check all that is cheap to check, run the filter, stage the files, and return the summary."""
    check_formats(options)
    where = "threads" if options.scheduler is None else options.scheduler
    check_scheduler(where, options.workers)
    function = chosen_filter(options)
    if options.previous is not None:  # a killed job may have replaced it
        undo_interrupted([Path(options.previous).expanduser()])
    with ExitStack() as opened:
        keywords = filter_keywords(options, opened)
        prior = opened.enter_context(open_prior(options.prior, options))
        files, restarts = prior_files(options), restart_job(prior, options)
        earlier = Earlier.of(files, options)
        # A job that is done needs no place for its outputs, so then they are checked last.
        may_be_done = earlier.previous or any(earlier.prior.values())
        outputs = [] if may_be_done else checked_outputs(prior, files, restarts, options)
        new = earlier.remaining(
            read_observations(options.observations, observation_keywords(options))
        )
        if new.repeated and not new.observations.sizes["obs"]:
            with suppress(OSError):
                complain("warning", _ALREADY)
            return ["Nothing to do: these observations were already assimilated."]
        outputs = outputs or checked_outputs(prior, files, restarts, options)
        with scheduler(where, options.workers), naming_flags(flags_by_keyword()):
            result = function(prior, new.observations, full_output=True, **keywords)
            job = restarts and restarts.with_values(result.analysis)
            fit = _write(
                prior, result, job, outputs, new.assimilated, transaction, options.progress
            )
    repeats = f"Left out {new.repeated} observations that were already assimilated into the prior"
    return [
        *provenance(result.analysis.attrs),
        *([repeats] if new.repeated else []),
        *use_and_fit(fit, result.analysis.attrs),
        *(output.summary() for output in outputs),
    ]


def _write(
    prior: xr.Dataset,
    result: Result,
    restarts: RestartJob | None,
    outputs: Sequence[Output],
    assimilated: Sequence[str],
    transaction: Transaction,
    progress: bool | None,
) -> xr.Dataset:
    """Stage the outputs and return the fit, from one computation of the lazy analysis."""
    if progress is None and not sys.stderr.isatty():
        progress = False
    fit = result.observations.copy()
    report = Report.of(result, prior) if any(one.kind == "HTML" for one in outputs) else None
    wanted = [*fit.variables.values(), *(report.variables if report else [])]
    lazy = [variable for variable in wanted if variable.chunks is not None]
    with ExitStack() as files:
        work, analyses = list[Array](), list[str]()
        for flag, path, kind, _ in outputs:
            if flag != "--restarts" and kind in ("netCDF", "Zarr"):
                groups = _groups(flag, prior, result)
                unfilled = files.enter_context(writing(groups, path, kind, {}, transaction))
                work += unfilled.work
                analyses += () if flag == "--increments" else unfilled.drafts
        patches, answers = list[Array](), list[np.ndarray]()
        if restarts is not None:
            patches, answers = files.enter_context(restarts.writing(transaction, assimilated))
        work = [*patches, *(variable.data for variable in lazy), *work]
        done = compute(*work, progress=progress, description="Analysing")
        answers += done[: len(patches)]
        for variable, values in zip(lazy, done[len(patches) :], strict=False):
            variable.data = values
    for draft in analyses:
        add_record(draft, assimilated)
    for output in (one for one in outputs if one.kind in ("CSV", "HTML")):
        (draft,) = stage(output.targets, output.kind, transaction)
        with writing_to(draft):
            if report is None or output.kind == "CSV":
                write_csv(fit, draft)
            else:
                Path(draft).write_text(report.page(fit), encoding="utf-8")
    return fit


def _groups(flag: str, prior: xr.Dataset, result: Result) -> dict[str, xr.Dataset]:
    """Return what the file of a flag holds, by group."""
    if flag == "--increments":
        return {"/": increments(prior, result.analysis)}
    return {"/": result.analysis} | (groups_of(result) if flag == "--result" else {})

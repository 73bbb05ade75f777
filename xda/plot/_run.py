"""One self-contained HTML page of a cycling run."""

import os
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda._messages import html_table
from xda.cycling.folders._status import HEADINGS, MEANING, Status
from xda.io.write._staging import staged
from xda.plot._report import _figure, _image, check_report, html_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: For each panel, its title and the style of each of its lines.
_PANELS = {
    "Error and spread / error_std": {
        "prior_misfit": "C0.-",
        "prior_spread": "C0:",
        "analysis_misfit": "C3.-",
        "analysis_spread": "C3:",
    },
    "Innovation ratio": {"innovation_ratio": "k.-"},
    "Observations": {"observations_used": "C2.-", "observations_rejected": "C1.-"},
    "Members whose forecasts succeeded": {"members": "k.-"},
}


def write_run_page(status: Status, path: str | os.PathLike[str]) -> None:
    """Write the time series of a run, its table and its failures."""
    target, title = check_report(path), escape(f"Cycles in the folder {status.folder.name!r}")
    parts = [f"<h1>{title}</h1><p>{escape(status.headline)}</p>"]
    if status.error:
        parts.append(f'<pre class="off">{_text(status.error)}</pre>')
    if status.statistics:
        parts += [_image(_series(status.statistics), "Time series"), f"<p>{MEANING}</p>"]
        parts.append(html_table(status.rows, "Each cycle"))
    if status.failures:
        parts.append(f"<h2>Runs that failed</h2><pre>{_text(status.failures)}</pre>")
    with staged([target], "HTML") as (draft,):
        Path(draft).write_text(html_page(title, parts), encoding="utf-8")


def _text(lines: list[str]) -> str:
    return escape("\n".join(lines))


def _series(statistics: xr.Dataset) -> "Figure":
    figure, cycles = _figure(6.5), np.arange(1, statistics.sizes["cycle"] + 1)
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for ax, (title, lines) in zip(panels, _PANELS.items(), strict=True):
        for name, style in lines.items():
            ax.plot(cycles, statistics[name].values, style, label=HEADINGS[name])
        ax.update_datalim([(1, 0)])
        ax.autoscale_view()
        ax.set(title=title, ylim=(0, None))
        ax.locator_params(axis="x", integer=True)
        if len(lines) > 1:
            ax.legend(fontsize="small")
    panels[1].axhline(1, color="0.6", linewidth=0.8)
    for ax in panels[2:]:
        ax.set_xlabel("cycle")
        ax.locator_params(axis="y", integer=True)
    return figure

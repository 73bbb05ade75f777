"""One self-contained HTML page on how sound an analysis is."""

import base64
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import xarray as xr

from xda._arrays import Attributes
from xda._messages import html_table
from xda._progress import compute
from xda.analysis._result import Result
from xda.analysis._summary import Summary, corrected_values, recorded_settings, types_of
from xda.conventions._registry import layout_of
from xda.geometry._layout import Field
from xda.io.write._datasets import checked_path
from xda.io.write._staging import staged
from xda.observations._flags import Flag
from xda.plot._axes import text
from xda.plot._maps import draw_layer
from xda.plot._marks import Marks
from xda.plot._reading import Layers, mean_of, opened, spread_of
from xda.plot._surface import MapPlane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VARIABLES, _MOST_TYPES, _MOST_DOTS = 6, 12, 3000
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: .25em .8em; text-align: right; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child, .settings th, .settings td { text-align: left; }
pre { white-space: pre-wrap; }
img { max-width: 100%; }
.off, .sound { padding: .5em 1em; border-left: 4px solid #c60; background: #fff4e5; }
.sound { border-color: #282; background: #eef8ee; }
"""
_MEANINGS = (
    "An innovation is an observation minus the prior mean. The bias is its mean, and the RMSE "
    "its root mean square. The chi-square is near 1 if the spread and error_std explain the "
    "innovations. The fit to observations that were used flatters an analysis; "
    "xda.cross_validate withholds them."
)


def check_report(path: str | os.PathLike[str]) -> Path:
    """Check that a report can be drawn and written, and return its file."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"path={os.fspath(path)!r} is not a web page. End it in .html.")
    if not find_spec("matplotlib"):
        raise ImportError('A report needs matplotlib: pip install "xarray-da[plot]".')
    target = Path(checked_path(path)).resolve()
    with staged([target], "HTML"):
        return target


class _Maps(NamedTuple):
    """One layer of a variable: its increment or else its mean, and its spread."""

    field: Field
    layer: Layers
    marks: Marks | None
    values: dict[str, xr.Variable]


def _maps(result: Result, state: xr.Dataset, placed_on: xr.Dataset, field: Field) -> _Maps | None:
    """Choose the most observed layer. The result is None if the variable has no extent."""
    try:
        surface = MapPlane.of(field)
    except ValueError:
        return None
    marks: Marks | None = None
    try:
        own = Marks.of(result.observations, placed_on, field)
        surface.place(own.table, own.sites)
        marks = own
    except ValueError:  # observations without positions, which are still in the tables
        pass
    layers = marks.layers[marks.rows] if marks and marks.layers is not None else np.empty(0, int)
    number = np.bincount(layers[layers >= 0], minlength=1).argmax()
    index = np.unravel_index(number, [*field.layers.values()] or 1)
    mean = mean_of(state, field.name)
    layer = Layers.numbered(mean, field, dict(zip(field.layers, map(int, index), strict=False)))
    before = result.prior_mean.variables.get(field.name)
    shown = {"mean": mean.variable} if before is None else {"increment": mean.variable - before}
    if layout_of(state, ensemble=False).members > 1:
        shown["spread"] = spread_of(state, field.name).variable
    values = {k: v.isel(layer.chosen).transpose(*field.grid.dims) for k, v in shown.items()}
    return _Maps(field, layer, marks, values)


@dataclass(frozen=True, eq=False)
class Report:
    """What a report shows of the state. It may be lazy, so that it can share a computation."""

    attrs: Attributes
    maps: list[_Maps]

    @classmethod
    def of(cls, result: Result, prior: xr.Dataset | None = None) -> Self:
        """Choose what to draw. With the prior, the observations' levels cost no analysis."""
        state, observed = opened(result, None)[0], {*np.ravel(result.observations["variable"])}
        fields = sorted(
            layout_of(state, ensemble=False).fields.values(),
            key=lambda f: (f.name not in observed, f.name not in result.prior_mean),
        )
        placed_on = state if prior is None else prior
        found = (_maps(result, state, placed_on, field) for field in fields[:_MOST_VARIABLES])
        return cls(result.analysis.attrs, [maps for maps in found if maps])

    @property
    def variables(self) -> list[xr.Variable]:
        """What must be computed, in place, before `page` is called."""
        return [variable for maps in self.maps for variable in maps.values.values()]

    def page(self, obs: xr.Dataset) -> str:
        """Return the page, given `Result.observations` with their values computed."""
        summary, attrs = Summary.of(obs, self.attrs), self.attrs
        used, total = summary.counts.get("used", 0), sum(summary.counts.values())
        title = escape(f"Analysis by {attrs.get('xda_method', 'xda')}")
        rejected = f" Rejected: {', '.join(summary.rejections)}." * (used < total)
        verdict = [f'<p class="off">{escape(remark)}</p>' for remark in summary.remarks]
        if used and not verdict:
            verdict = [
                '<p class="sound">Nothing is clearly off in the fit to the observations.</p>'
            ]
        verdict += [f"<p>{escape(note)}</p>" for note in summary.notes]
        history = str(attrs.get("history", "")).rpartition("\n")[2]
        settings = [["keyword", "value"], *map(list, recorded_settings(attrs).items())]
        parts = [
            f"<h1>{title}</h1><p>{used} of {total} observations were used.{escape(rejected)}</p>",
            f"<p>Members: {escape(str(attrs.get('xda_members')))}</p>" * ("xda_members" in attrs),
            *(f"<p>Localization: {escape(v)}</p>" for k, v in settings if k == "localization"),
            *verdict,
            "<h2>The fit to the observations</h2>",
            *(html_table(rows, caption) for caption, rows in summary.tables.items()),
            f"<p>{_MEANINGS}</p>",
            "<h2>The state</h2>" * bool(self.maps),
            *(_image(_state_figure(maps), f"Maps of {maps.field.name}") for maps in self.maps),
            "<h2>The innovations</h2>" * bool(used),
            *(_image(figure, f"Innovations of {name}") for name, figure in _fits(obs, attrs)),
            f'<h2>The settings</h2><div class="settings">{html_table(settings, "")}</div>',
            f"<p>{escape(history)}</p>",
        ]
        return html_page(title, parts)


def html_page(title: str, parts: list[str]) -> str:
    """Put a title and the parts of a body, which are all HTML already, into one page."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}<title>{title}</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def _figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((12, height), layout="constrained")


def _state_figure(maps: _Maps) -> "Figure":
    figure = _figure(4.8)
    panels = figure.subplots(1, len(maps.values), squeeze=False)[0]
    for ax, (kind, variable) in zip(panels, maps.values.items(), strict=True):
        marks = None if kind == "spread" else maps.marks
        draw_layer(kind, variable.values, maps.field, maps.layer, marks, ax, {})
    return figure


def _fits(obs: xr.Dataset, attrs: Attributes) -> Iterator[tuple[str, "Figure"]]:
    """Draw, for the commonest types, the innovations' sizes and the predictions of each value."""
    types, used = types_of(obs, attrs), obs["flag"].values == Flag.USED
    value, error = corrected_values(obs), np.broadcast_to(obs["error_std"].values, used.shape)
    for name in types[used].value_counts().index[:_MOST_TYPES]:
        rows, figure = np.flatnonzero(used & (types == name)), _figure(3.4)
        left, right = figure.subplots(1, 2)
        expected = np.hypot(np.nan_to_num(obs["prior_spread"].values[rows]), error[rows])
        sizes = np.clip((value[rows] - obs["prior_mean"].values[rows]) / expected, -6, 6)
        bins = np.linspace(-6, 6, 25 if len(rows) < 500 else 49)
        left.hist(np.nan_to_num(sizes), bins.tolist(), density=True, color="0.6", label="found")
        x = np.linspace(-6, 6, 200)
        left.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "C3", label="expected")
        left.set(xlabel="innovation / expected size", ylabel="probability density")
        rows = rows[:: len(rows) // _MOST_DOTS + 1]
        for stage, colour in (("prior", "0.6"), ("analysis", "C3")):
            predicted = obs[f"{stage}_mean"].values[rows]
            right.plot(value[rows], predicted, ".", color=colour, markersize=4, label=stage)
        right.axline((value[rows[0]],) * 2, slope=1, color="black", linewidth=0.6)
        right.set(xlabel="observed", ylabel="ensemble mean")
        for ax in (left, right):
            ax.set_title(text(name))
            ax.legend(fontsize="small", loc="upper left")
        yield name, figure


def _image(figure: "Figure", description: str) -> str:
    with io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=100, bbox_inches="tight")
        data = base64.b64encode(file.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write one self-contained HTML page on how sound the analysis is.

    It has the settings, the fit to each type of observation, a sentence wherever that is off, and
    pictures. A lazy analysis is computed once. This needs matplotlib.

    Parameters
    ----------
    path : str or path
        The file, which must end in ``.html``. It is replaced only once the new one is whole.
    """
    target, report, obs = check_report(path), Report.of(result), result.observations.copy()
    wanted = [*obs.variables.values(), *report.variables]
    if lazy := [variable for variable in wanted if variable.chunks is not None]:
        done = compute(*(one.data for one in lazy), progress=None, description="Analysing")
        for variable, values in zip(lazy, done, strict=True):
            variable.data = values
    with staged([target], "HTML") as (draft,):
        Path(draft).write_text(report.page(obs), encoding="utf-8")

"""An analysis with everything that came of it, and its file."""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import xarray as xr

from xda._arrays import is_lazy
from xda._messages import html_table
from xda._version import FORMAT, check_format
from xda.analysis._summary import Summary, recorded_settings
from xda.io._lazy_reading import NETCDF_LOCK, Stamp, chunked
from xda.io.write._datasets import write_groups

UNNAMED = "state"  # what a DataArray without a name is called

Analysis = TypeVar("Analysis", xr.Dataset, xr.DataArray)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Generic[Analysis]):
    """What a filter returns with ``full_output=True``.

    Attributes
    ----------
    analysis : Dataset or DataArray
        The analysis, like the prior.
    observations : Dataset
        The input, with ``flag`` (0 is used) and, in each observation's own units, ``prior_mean``,
        ``prior_spread``, ``analysis_mean`` and ``analysis_spread``. The prior's are those after
        inflation; the analysis's are lazy if it is. With ``bias=``, the column ``bias`` is what was
        subtracted from each value.
    learned : Dataset
        What adaptive methods carry to the next analysis, through ``previous=``.
    prior_mean : Dataset
        The prior's ensemble mean of each variable that changed. It is lazy if the prior is.
    """

    analysis: Analysis
    observations: xr.Dataset
    learned: xr.Dataset
    prior_mean: xr.Dataset = field(default_factory=xr.Dataset, kw_only=True)
    #: Writes one HTML page on how sound the analysis is. The layer that draws it supplies it.
    report: ClassVar[Callable[["Result", str | os.PathLike[str]], None]]

    def to_netcdf(self, path: str | os.PathLike[str], *, progress: bool | None = None) -> None:
        """Write one file: the analysis at its root, and a group for each of the other parts.

        Parameters
        ----------
        path : str or path
            The file, which is replaced only once the new one is whole.
        progress : bool, optional
            Whether to show a bar. By default one appears on long work.
        """
        analysis: xr.Dataset | xr.DataArray = self.analysis
        if isinstance(analysis, xr.DataArray):
            name = UNNAMED if analysis.name is None else analysis.name
            analysis = analysis.to_dataset(name=name).assign_attrs(
                xda_format=FORMAT, xda_data_array=name
            )
        write_groups({"/": analysis, **groups_of(self)}, path, progress=progress)

    def _described(self) -> tuple[str, list[str], Summary | None]:
        """Return a title, some lines, and the summary, unless the observations are on a cluster."""
        attrs, obs = self.analysis.attrs, self.observations
        summary = None if is_lazy(obs["flag"].data) else Summary.of(obs, attrs)
        used = summary.counts.get("used", 0) if summary else attrs.get("xda_observations_used")
        title = (
            f"xda.Result: {attrs.get('xda_method')}, {used} of {obs['flag'].size} observations used"
        )
        settings = recorded_settings(attrs)
        lines = {
            "analysis": ", ".join(f"{dim}: {size}" for dim, size in self.analysis.sizes.items()),
            "members": attrs.get("xda_members"),
            "localization": settings.get("localization"),
            "inflation": settings.get("inflation"),
            "rejected": ", ".join(summary.rejections if summary else []),
            "learned": ", ".join(map(str, self.learned.data_vars)),
        }
        return title, [f"{name}: {line}" for name, line in lines.items() if line], summary

    def __repr__(self) -> str:
        return _as_text(*self._described())

    def _repr_html_(self) -> str:
        return _as_html(*self._described())


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return the groups that a result's file has beside the analysis."""
    groups = {"observations": result.observations, "learned": result.learned}
    return groups | ({"prior_mean": result.prior_mean} if result.prior_mean else {})


def _as_text(title: str, lines: list[str], summary: Summary | None) -> str:
    return "\n".join([f"<{title}>", *lines, *(summary.lines() if summary else [])])


def _as_html(title: str, lines: list[str], summary: Summary | None) -> str:
    parts = [f"<div>{html.escape(line)}</div>" for line in lines]
    if summary:
        parts += [html_table(rows, heading) for heading, rows in summary.tables.items()]
        parts += [f"<p>{html.escape(remark)}</p>" for remark in summary.remarks]
        parts += [f"<div>{html.escape(note)}</div>" for note in summary.notes]
    return f"<div><strong>{html.escape(title)}</strong>{''.join(parts)}</div>"


def open_result(path: str | os.PathLike[str], *, chunks: object = None) -> Result:
    """Open a file written by `Result.to_netcdf`.

    Parameters
    ----------
    path : str or path
        The file.
    chunks : optional
        Dask chunks for the analysis, as in `xarray.open_dataset`. By default it is loaded.

    Returns
    -------
    Result
    """
    import netCDF4

    with xr.open_dataset(path, engine="netcdf4", decode_timedelta=True) as root:
        check_format(root.attrs, path)
    try:
        observations, learned = (
            xr.load_dataset(path, engine="netcdf4", group=group)
            for group in ("observations", "learned")
        )
    except OSError:
        raise ValueError(
            f"{path} was not written by Result.to_netcdf. Open an analysis with xda.open_ensemble."
        ) from None
    with NETCDF_LOCK, netCDF4.Dataset(Path(path).expanduser()) as file:
        has_mean = "prior_mean" in file.groups  # which releases before 0.3.0 did not write
    analysis = _opened(path, None, chunks)
    mean = _opened(path, "prior_mean", chunks and {}) if has_mean else xr.Dataset()
    name = analysis.attrs.get("xda_data_array")
    analysed = analysis if name is None else analysis[name]
    return Result(analysed, observations, learned, prior_mean=mean)


def _opened(path: str | os.PathLike[str], group: str | None, chunks: object) -> xr.Dataset:
    if chunks is None:
        return xr.load_dataset(path, engine="netcdf4", group=group)
    stamp = Stamp.of(Path(path).expanduser())
    return chunked(xr.open_dataset(path, engine="netcdf4", group=group, cache=False), stamp, chunks)

"""Reports that name their station, joined to a list of stations."""

import numpy as np
import pandas as pd

from xda._arrays import as_text
from xda._messages import listed, suggestion
from xda.io.tables._column_roles import column_role
from xda.io.tables._columns import Table, spelled
from xda.io.tables._degrees import is_written_out


def with_stations(reports: Table, stations: Table) -> Table:
    """Add to each report the columns of its station, found by the list's first column."""
    key = next(iter(stations.columns.values()), None)
    if key is None or (own := reports.get(key.name)) is None:
        name = key.name if key else ""
        raise ValueError(
            f"The first column of stations=, {name!r}, must identify the station, and is not a "
            f"column of the reports. {suggestion(name, reports.columns)}"
        )
    if shared := [n for n in stations.columns if n != key.name and reports.get(n) and _is_place(n)]:
        raise ValueError(f"Both the reports and stations= have {listed(shared)}. Keep one.")
    known, named = pd.Index(spelled(key.values)), spelled(own.values)
    if not known.is_unique:
        raise ValueError(
            f"stations= lists {listed(known[known.duplicated()].unique())} more than once. "
            "Keep one row for each station."
        )
    index = known.get_indexer(pd.Index(named))
    if (lost := index < 0).any():
        reports.notes.append(
            f"{lost.sum()} of {lost.size} reports name a station that is not in stations=, first "
            f"{str(named[lost][0])!r} at {reports.place(int(lost.argmax()))}. They have no "
            "position, and will not be used."
        )
    joined = reports.select()
    for name, column in stations.columns.items():
        if not reports.get(name):
            is_plain = _is_place(name) and not is_written_out(stations, column)
            role = column_role(name, {})[0]
            values = stations.numbers(column, role) if is_plain else column.values
            is_number = values.dtype.kind in "fiub"
            values = np.append(values, np.nan) if is_number else np.append(as_text(values), "")
            joined.columns[name] = column._replace(values=values[index], is_raw=False)
    joined.notes += stations.notes
    joined.from_stations = frozenset(joined.columns.keys() - reports.columns.keys())
    return joined


def _is_place(name: str) -> bool:
    return column_role(name, {})[0] not in (None, "time")

"""Quality flags: which columns are flags, and what becomes of the values that they reject."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda._arrays import Attributes, is_lazy
from xda._messages import listed
from xda.io.tables._columns import Column, Table, flatten, plain_name, require_name
from xda.io.tables._flag_meanings import QualityFlag, by_meanings, distinct_codes, failing, is_among
from xda.quantities._spellings import unit_in_name

#: "good", "all", a limit such as ">= 0.75", or the quality codes to use.
Accept = str | float | Iterable[str | float] | None

_QUALITY = (
    r"(qc|qa|qf|qual|(data_?)?quality(_?control)?|q(?=_?flag))"
    r"(_?(flag|code|level|value|marker|agg)s?)?"
)
_ANY_FLAG = re.compile(r"(?i)(^|[ _])(qc|qual|status_flag)|flags?$")
_LIMIT = re.compile(r"\s*([<>]=?)\s*(-?\d*\.?\d+)\s*")
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


def flag_names(owner: str, attrs: Attributes, others: Mapping[str, Attributes]) -> list[str]:
    """Name a column's own flags: those named after it, and those that its attributes name."""
    stems = "|".join(map(re.escape, (plain_name(owner), unit_in_name(plain_name(owner))[0])))
    named = re.compile(
        rf"({stems})(_?({_QUALITY}|flags?)|_([a-z]*flags?|q))|({_QUALITY}|flag|q)_({stems})"
    )
    texts = (text for key, text in attrs.items() if re.search("ancillary|qual|flag|qc", str(key)))
    linked = {word.rpartition("/")[2] for text in texts for word in str(text).split()}
    return [
        name
        for name, own in others.items()
        if name != owner
        if named.fullmatch(plain_name(name))
        or (name in linked and "flag_meanings" in own)
        or (name in linked and any(map(_ANY_FLAG.search, (name, str(own.get("standard_name"))))))
    ]


def is_row_flag(name: str) -> bool:
    """Tell whether a name is that of a flag for all the values of a row."""
    return bool(re.fullmatch(f"{_QUALITY}|flag", plain_name(name)))


def flags_of(
    table: Table, observed: str, quality: object, shape: tuple[int, ...]
) -> Sequence[QualityFlag]:
    """Return the flag that ``quality`` names, or else all that qualify the observed column."""

    def judged(column: Column) -> QualityFlag:
        codes = np.asarray(flatten(column.values, shape))
        return by_meanings(column.name, codes, xr.Variable("obs", codes, column.attrs))

    if quality is not None:
        if not isinstance(quality, str):
            raise TypeError(f"quality={quality!r} will not do. Give the name of a column of flags.")
        known = {flag.name: flag for flag in table.flags or ()}
        name = require_name("quality", quality, dict.fromkeys([*known, *table.columns]))
        return [known[name]._replace(fixed=False) if name in known else judged(table.columns[name])]
    # What xda wrote has been judged before, and its own "flag" speaks of an analysis.
    if table.flags is not None or table.is_settled or {"flag", "prior_mean"} <= {*table.columns}:
        return table.flags or ()
    source = table.labelled.variables if isinstance(table.labelled, xr.Dataset) else {}
    attrs = source[observed].attrs if observed in source else {}
    own = flag_names(observed, attrs, {name: c.attrs for name, c in table.columns.items()})
    return [
        judged(column)
        for name, column in table.columns.items()
        if name in own or (is_row_flag(name) and name != observed)
    ]


def apply_flags(
    obs: xr.Dataset, flags: Sequence[QualityFlag], accept: Accept, label: str
) -> list[str]:
    """Move, in place, the rejected values to ``rejected_value``. Return the notes on that."""
    if isinstance(accept, str) and accept == "all":
        return []
    if accept is not None and not (isinstance(accept, str) and accept == "good"):
        flags = [flag if flag.fixed else _accepted(flag, accept) for flag in flags]
        if all(flag.fixed for flag in flags):
            raise ValueError(
                f"accept={accept!r} has no flag to judge. Name its column, as in quality='qc'."
            )
    if not flags:
        return []
    value, size = obs["value"].data, obs.sizes["obs"]
    present = np.ones(size, bool) if is_lazy(value) else np.isfinite(value)
    rejected = failing(flags, size) & present
    notes = [note for flag in flags for note in _check_understood(flag, present & ~rejected)]
    if not rejected.any():
        return notes
    before = obs["rejected_value"].data if "rejected_value" in obs else np.nan
    attrs = {"long_name": "observed value that the source's quality control rejects"}
    obs["rejected_value"] = "obs", np.where(rejected, value, before), attrs
    obs["value"] = obs.variables["value"].copy(data=np.where(rejected, np.nan, value))
    names = [f.name for f in flags if f.passed is not None and (present & ~f.passed).any()]
    count = f"{rejected.sum()} of {present.sum()} values{f' of {label!r}' if label else ''}"
    return [*notes, f"The source's quality control ({listed(names)}) rejects {count} (accept=)."]


def _accepted(flag: QualityFlag, accept: Accept) -> QualityFlag:
    """Judge a flag by the user's codes or limit."""
    if not isinstance(accept, str):
        codes = list(accept) if isinstance(accept, Iterable) and np.iterable(accept) else [accept]
        return QualityFlag(flag.name, flag.codes, is_among(flag.codes, codes))
    if not (limit := _LIMIT.fullmatch(accept)) or flag.codes.dtype.kind not in "fiu":
        raise ValueError(
            f"accept={accept!r} will not do for {flag.name!r}. Give 'good', 'all', a list of "
            "codes or, for numbers, a limit such as '>= 0.75'."
        )
    numbers = np.round(flag.codes.astype(float), 6)  # a packed 0.75 may be 0.74999998
    return QualityFlag(flag.name, flag.codes, _COMPARISONS[limit[1]](numbers, float(limit[2])))


def _check_understood(flag: QualityFlag, used: np.ndarray) -> list[str]:
    """Refuse codes of unknown meaning, unless a bare flag is blank, 0 or 1 throughout."""
    if flag.passed is not None and flag.unclear is None:
        return []
    index, distinct = distinct_codes(
        flag.codes[used if flag.unclear is None else used & flag.unclear]
    )
    codes = sorted({distinct[i] for i in np.unique(index)})
    if not codes or (flag.unclear is None and codes in ([""], ["0"])):
        return []
    if flag.unclear is None and codes == ["1"]:
        return [f"The quality flag {flag.name!r} is 1 throughout, which is taken for good."]
    also = f"quality={flag.name!r} with " if flag.fixed else ""
    raise ValueError(
        f"{flag.name!r} is a quality flag with the codes {listed(codes)}, and the data do not say "
        f"which are good. Pass {also}accept=[the good codes], with '' for a blank; or "
        "accept='all' to use every value."
    )

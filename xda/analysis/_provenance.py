"""The record of how an analysis was made, as attributes."""

import datetime
import json
from collections.abc import Hashable, Mapping

import xarray as xr

from xda._settings import as_attribute, to_json
from xda._version import FORMAT, VERSION
from xda.analysis._driver import Outcome, findings, flag_counts
from xda.analysis._plan import Plan
from xda.conventions._registry import CONVENTION_ATTRIBUTE
from xda.observations._flags import Flag
from xda.observations._observations import fingerprint


def provenance(
    attrs: Mapping[Hashable, object], outcome: Outcome, obs: xr.Dataset, seed: int
) -> dict[Hashable, object]:
    """Return the prior's attributes, with a record of how the analysis was made."""
    plan, flags = outcome.observed.plan, flag_counts(outcome.parts)
    setup, chosen = plan.setup, {**outcome.observed.update.chosen, "seed": seed}
    name, settings = (
        setup.filter.name,
        setup.recorded() | {k: to_json(v) for k, v in chosen.items()},
    )
    total, used = int(flags.sum()), int(flags[Flag.USED])
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    line = f"{now} xda {VERSION}: {name}, {used} of {total} observations used"
    return {
        **{key: value for key, value in attrs.items() if not str(key).startswith("xda_")},
        **{key: value for key, value in attrs.items() if key == CONVENTION_ATTRIBUTE},
        "history": "\n".join(filter(None, [str(attrs.get("history", "")).rstrip("\n"), line])),
        "xda_method": name,
        "xda_version": VERSION,
        "xda_format": FORMAT,
        "xda_settings": json.dumps(settings),
        "xda_seed": as_attribute(seed),
        "xda_members": plan.layout.members,
        "xda_observations_used": used,
        "xda_observations_rejected": total - used,
        "xda_observations_sha256": fingerprint(obs, plan.columns),
        **{
            f"xda_{key}": value
            for key, value in (_inferred(plan) | findings(outcome.parts)).items()
        },
    }


def _inferred(plan: Plan) -> dict[str, object]:
    """Say which variables were held within bounds that their user did not give."""
    bounds = plan.post_processing.natural_bounds
    said = [f"{name}: {low:g} to {high:g}" for name, ((low, high), _) in bounds.items()]
    return {"natural_bounds": "; ".join(said)} if said else {}

"""What an analysis did, in a few lines."""

import xarray as xr

from xda._arrays import Attributes
from xda.analysis._summary import Summary, recorded_settings


def provenance(attrs: Attributes) -> list[str]:
    """Show the method, and the settings that it recorded."""
    shown = [f"  {name:<18}{value}" for name, value in recorded_settings(attrs).items()]
    members = [f"Members: {attrs['xda_members']}"] if "xda_members" in attrs else []
    return [f"Method: {attrs.get('xda_method')}", *shown, *members]


def use_and_fit(observations: xr.Dataset, attrs: Attributes) -> list[str]:
    """Count the observations by what became of them, and tabulate the fit of those used."""
    summary = Summary.of(observations, attrs)
    used = summary.counts.get("used", 0)
    lines = [f"Observations: {used} used, {sum(summary.counts.values()) - used} rejected"]
    lines += [f"  {reason}" for reason in summary.rejections]
    return lines + (summary.lines() if used else summary.notes + summary.remarks)

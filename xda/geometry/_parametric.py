"""The parametric vertical coordinates of the CF conventions, appendix D.

cf-xarray decodes these too, but it converts no units, needs standard names that many models
do not write, and departs from the appendix in ocean_s_coordinate and ocean_s_coordinate_g1.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.geometry._axes import Coordinate
from xda.geometry._names import reference

PRESSURE = Coordinate("pressure", "pressure", "Pa", "air_pressure")
ALTITUDE = Coordinate("altitude", "height", "m", "altitude")
DEPTH = Coordinate("depth", "depth", "m", "depth")
#: The vertical coordinates that a convention may compute, by standard name.
COMPUTED = {coordinate.standard_name: coordinate for coordinate in (PRESSURE, ALTITUDE, DEPTH)}

#: The terms that a model predicts. The others only describe its grid.
EVOLVING = ("ps", "eta")


class LevelFormula(NamedTuple):
    """A formula that gives positions in Pa or in metres upward.

    ``required`` lists the terms that must be given, and ``dimensional`` those in Pa or metres.
    """

    coordinate: Coordinate
    required: str
    dimensional: str
    position: Callable[[SimpleNamespace], xr.Variable]

    def evaluate(self, terms: Mapping[str, xr.Variable]) -> xr.Variable:
        """Apply the formula. An optional term that is left out is zero."""
        optional = {"a": 0.0, "ap": 0.0, "p0": 0.0, "ptop": 0.0, "eta": 0.0, "nsigma": None}
        with np.errstate(all="ignore"):
            return self.position(SimpleNamespace(**(optional | dict(terms))))


def _ocean_s(t: SimpleNamespace) -> xr.Variable:
    surface = np.sinh(t.a * t.s) / np.sinh(t.a)
    bottom = np.tanh(t.a * (t.s + 0.5)) / (2 * np.tanh(0.5 * t.a)) - 0.5
    stretching = (1 - t.b) * surface + t.b * bottom
    return t.eta * (1 + t.s) + t.depth_c * t.s + (t.depth - t.depth_c) * stretching


def _ocean_s_g1(t: SimpleNamespace) -> xr.Variable:
    at_rest = t.depth_c * t.s + (t.depth - t.depth_c) * t.c
    return at_rest + t.eta * (1 + at_rest / t.depth)


def _ocean_s_g2(t: SimpleNamespace) -> xr.Variable:
    return t.eta + (t.eta + t.depth) * (t.depth_c * t.s + t.depth * t.c) / (t.depth_c + t.depth)


def _ocean_sigma_z(t: SimpleNamespace) -> xr.Variable:
    upper = t.eta + t.sigma * (np.minimum(t.depth_c, t.depth) + t.eta)
    in_sigma = t.sigma.notnull()
    if t.nsigma is not None and not t.zlev.isnull().any():  # before CF 1.9
        in_sigma = xr.Variable(t.sigma.dims, np.arange(t.sigma.size)) < t.nsigma
    return xr.where(in_sigma, upper, t.zlev)


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": LevelFormula(
        PRESSURE, "p0 lev", "p0", lambda t: t.p0 * np.exp(-t.lev)
    ),
    "atmosphere_sigma_coordinate": LevelFormula(
        PRESSURE, "sigma ps", "ps ptop", lambda t: t.ptop + t.sigma * (t.ps - t.ptop)
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": LevelFormula(
        PRESSURE, "b ps", "ap p0 ps", lambda t: t.ap + t.a * t.p0 + t.b * t.ps
    ),
    "atmosphere_hybrid_height_coordinate": LevelFormula(
        ALTITUDE, "a b orog", "a orog", lambda t: t.a + t.b * t.orog
    ),
    "atmosphere_sleve_coordinate": LevelFormula(
        ALTITUDE,
        "a b1 b2 ztop zsurf1 zsurf2",
        "ztop zsurf1 zsurf2",
        lambda t: t.a * t.ztop + t.b1 * t.zsurf1 + t.b2 * t.zsurf2,
    ),
    "ocean_sigma_coordinate": LevelFormula(
        DEPTH, "sigma depth", "eta depth", lambda t: t.eta + t.sigma * (t.depth + t.eta)
    ),
    "ocean_s_coordinate": LevelFormula(DEPTH, "s a b depth depth_c", "eta depth depth_c", _ocean_s),
    "ocean_s_coordinate_g1": LevelFormula(
        DEPTH, "s c depth depth_c", "eta depth depth_c", _ocean_s_g1
    ),
    "ocean_s_coordinate_g2": LevelFormula(
        DEPTH, "s c depth depth_c", "eta depth depth_c", _ocean_s_g2
    ),
    "ocean_sigma_z_coordinate": LevelFormula(
        DEPTH, "sigma depth depth_c zlev", "eta depth depth_c zlev", _ocean_sigma_z
    ),
}
# As CDO writes it.
FORMULAS["hybrid_sigma_pressure"] = FORMULAS["atmosphere_hybrid_sigma_pressure_coordinate"]


def formula_terms(variable: xr.Variable) -> dict[str, Hashable]:
    """Name the variable of each term."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", reference(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}

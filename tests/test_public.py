"""What is public is documented, and nothing else is public."""

import inspect
import re
from pathlib import Path

import pytest
import xarray as xr

import xda

MODULES = [xda, xda.covariance, xda.diagnostics, xda.extend, xda.models, xda.operators, xda.plot]
FILTERS = ["enkf", "denkf", "ensrf", "eakf", "letkf", "chef", "hybrid_3dvar", "hybrid_etkf", "oi"]
FILTERS += ["lnetf", "qceff"]
ACCESSOR = xr.Dataset().da


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_nothing_else_is_public():
    for module in MODULES:
        extra = {name: getattr(module, name) for name in set(public(module)) - set(module.__all__)}
        assert all(map(inspect.ismodule, extra.values())), extra
    package = Path(xda.__file__).parent
    assert {path.name for path in package.rglob("[!_]*.py")} == {"extend.py", "operators.py"}


@pytest.mark.parametrize("name", FILTERS)
def test_the_accessor_has_the_functions_signature(name):
    function, method = (inspect.signature(getattr(owner, name)) for owner in (xda, ACCESSOR))
    assert method == function.replace(parameters=list(function.parameters.values())[1:])


def test_the_api_page_has_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    documented = {name.split(".")[-1] for name in re.findall(r"\w:: (\S+)", page)}
    assert {*xda.__all__, *public(ACCESSOR)} <= documented


@pytest.mark.parametrize(
    "setting",
    [
        xda.GaspariCohn(half_width="250 km"),
        xda.Gaussian(3),
        xda.Boxcar("2 km"),
        xda.Localization("800 km", vertical="300 hPa", variables={("q", "ps"): 0}),
        xda.CorrelationErrorReduction("900 km", beta=0.01),
        xda.RTPS(0.5),
        xda.RTPP(0.5),
        xda.AdaptiveInflation("inverse_gamma"),
        xda.InnovationInflation(),
    ],
    ids=lambda setting: type(setting).__name__,
)
def test_a_settings_repr_rebuilds_it(setting):
    assert eval(repr(setting), vars(xda).copy()) == setting

"""Bishop, Huang and Wang (2015) over five seeds: the scenarios, and cycling as the paper does it.

The paper tunes only the width of a Gaussian taper, and names no inflation. Each filter is tuned in
that way, and then with inflation too, on a seed of its own. Runs score 500 cycles after 200.
"""

from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from repeats import gain, over_seeds, show, show_all

import bishop_2015 as paper  # isort: skip
import xda  # isort: skip

MODEL = xda.models.Lorenz2005()
FILTERS = {
    "EnSRF": {"method": "ensrf"},
    "CHEF": {"method": "chef", "volume": "all", "perturb_observations": True},
    "CHEF without noise": {"method": "chef", "volume": "all"},
}
LENGTHS = (5, 8, 12, 18, 26, 34)  # of the Gaussian
INFLATIONS = {"no inflation": (1.0,), "tuned inflation": (1.015, 1.03, 1.06)}


def scenarios(seed):
    scores = {}
    for scenario, (density, trials) in product("AB", {1: 112, 4: 40}.items()):
        errors, what = (
            paper.square_errors(scenario, density, trials, seed),
            f"{scenario}, {density}",
        )
        for name in ("CHEF", "hybrid CHEF"):
            scores[f"{what} a point: gain S of {name}"] = paper.gain(errors, name)[0]
        if (scenario, density) == ("A", 1):
            scores |= {f"A: error of {name}": errors[name].mean() for name in ("CHEF", "EnSRF")}
    return scores


def error(name, length, inflation, seed, cycles=500):
    try:
        scores = xda.twin_experiment(
            MODEL,
            members=10,
            ensemble=paper.climatology(MODEL, 10, seed + 100),
            error_std=np.sqrt(1.4),
            interval=2 * MODEL.dt,
            cycles=cycles,
            spin_up=200,
            seed=seed,
            progress=False,
            localization=xda.Gaussian(length),
            inflation=inflation,
            screen=False,
            **FILTERS[name],
        )
    except (np.linalg.LinAlgError, FloatingPointError):
        return np.inf
    return np.nan_to_num(float(scores["analysis_rmse"].mean(skipna=False)), nan=np.inf)


@cache
def tuned(name, kind):
    lengths = LENGTHS[:4] if kind == "no inflation" else LENGTHS[2:]
    return min(product(lengths, INFLATIONS[kind]), key=lambda pair: error(name, *pair, 0))


def cycling(seed):
    return {
        f"{kind}: {name}, {tuned(name, kind)}": error(name, *tuned(name, kind), seed)
        for kind, name in product(INFLATIONS, FILTERS)
    }


def cautious(seed):
    """Run the EnSRF one step from its tuned setting, at which it can fail to find the truth."""
    return {
        "EnSRF, (34, 1.03)": error("EnSRF", 34, 1.03, seed),
        "EnSRF, (26, 1.015)": error("EnSRF", 26, 1.015, seed),
    }


def integrals(seed):
    """Cycle with observations that are each the mean of 41 neighbours."""
    x = np.arange(240.0)
    near = np.abs((x[::2, None] - x + 120) % 240 - 120) <= 20
    own = {
        "network": xda.make_observations(variable="u", value=0.0, error_std=0.3, x=x[::2]),
        "operator": xda.operators.Weighted(xr.DataArray(near / 41, {"x": x}, ("obs", "x"))),
        "inflation": 1.04,
        "screen": False,
        "initial_spread": 0.3,
    }
    own |= {"members": 10, "interval": 0.05, "cycles": 300, "spin_up": 100, "progress": False}
    return {
        f"{name}, support {support}": xda.twin_experiment(
            MODEL, localization=support, seed=seed, **own, **FILTERS[name]
        )["analysis_rmse"].mean(skipna=False)
        for name in ("EnSRF", "CHEF without noise")
        for support in ((80, 119, 170) if name == "EnSRF" else (80, 119))
    }


if __name__ == "__main__":
    show_all("The scenarios", over_seeds(scenarios))
    show_all(
        "Model II: analysis error at the tuned (length, inflation)", errors := over_seeds(cycling)
    )
    show_all("The EnSRF at safer settings", safer := over_seeds(cautious))
    for names, ensrf in (
        (errors.columns[1:3], errors.iloc[:, 0]),
        (errors.columns[4:], safer[safer.mean().idxmin()]),
    ):
        for name in names:
            show(f"gain over the EnSRF (%): {name}", gain(errors[name], ensrf))
    show_all("Model II with integral observations", over_seeds(integrals))

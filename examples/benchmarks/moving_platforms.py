"""How the cost of bias correction grows with the number of moving platforms, such as aircraft.

Each platform reports three times in each of three analyses, from anywhere in the domain. A third
of the platforms are new in each analysis.
"""

import tracemalloc
from functools import partial

import numpy as np
import xarray as xr
from common import best_time, one_thread

import xda

BIAS = xda.BiasCorrection("aircraft", predictors=["sun"])


def reports(rng, platforms, first):
    x, y = rng.uniform(0, 29, (2, 3 * platforms))
    obs = xda.make_observations(variable="t", value=rng.normal(size=len(x)), error_std=1, x=x, y=y)
    names = np.repeat([f"flight {first + n}" for n in range(platforms)], 3)
    return obs.assign(aircraft=("obs", names), sun=("obs", rng.normal(size=len(x))))


def analyses(prior, days):
    result = None
    for obs in days:
        result = prior.da.letkf(obs, localization=3, bias=BIAS, previous=result, full_output=True)


def cost(platforms):
    """Return the seconds and the peak of megabytes that three analyses take."""
    rng, grid = np.random.default_rng(0), {name: np.arange(30.0) for name in "yx"}
    prior = xr.Dataset({"t": (("member", "y", "x"), rng.normal(size=(20, 30, 30)))}, grid)
    days = [reports(rng, platforms, day * platforms // 3) for day in range(3)]
    seconds, _ = best_time(partial(analyses, prior, days), 2)
    tracemalloc.start()
    analyses(prior, days)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"{platforms} platforms: {seconds:.2f} s, {peak:.0f} MB")
    return np.array([seconds, peak])


if __name__ == "__main__":
    with one_thread():
        few, many = cost(300), cost(3000)
    time, memory = many / few
    print(f"Ten times the platforms take {time:.1f} times the time, and {memory:.1f} the memory.")

"""What the experiments on the sphere share: nature runs, first ensembles and twin set-ups.

All states are float32, in which the model is faster.
"""

import numpy as np
import xarray as xr

HOUR = np.timedelta64(1, "h")
#: The rise of the interface's Exner function that warms a column by 1 K: the layers differ by 30 K,
#: and are together 491 J/kg/K thick.
KELVIN = 491 / 30


def trajectory(model, state, count, hours):
    """Yield so many states, some hours apart, of which the given one is the first."""
    yield state
    for _ in range(count - 1):
        now = state["time"].values
        state = model(state, now, now + hours * HOUR)
        yield state


def nature_run(model, count, hours, nature=None, seed=0):
    """Return so many states on ``time``, of the model or of a finer one truncated to its grid."""
    nature = nature or model
    states = trajectory(nature, nature.initial_state(seed).astype("float32"), count, hours)
    return xr.concat(map(model.regrid, states), "time", coords="minimal", compat="override")


def as_ensemble(run):
    """Make each time of a run a member."""
    return run.drop_vars("time").rename_dims(time="member")


def climatology(run, members):
    """Return an ensemble of states from random times of a run."""
    chosen = np.random.default_rng(0).choice(run.sizes["time"], members, replace=False)
    return as_ensemble(run.isel(time=chosen))


def scoring(truth, name):
    """Return the weights with which a twin experiment scores one variable alone."""
    return np.cos(np.radians(truth["latitude"])).to_dataset(name=name)


def twin(truth, spin_up=0, seed=0):
    """Return the keywords of a twin experiment on a stored run, which is so computed only once."""
    times = truth["time"].values

    def replay(state, start, end):
        return truth.sel(time=end).expand_dims(member=state["member"])

    return {
        "truth": truth.isel(time=0),
        "nature": replay,
        "interval": times[1] - times[0],
        "spin_up": spin_up,
        "cycles": len(times) - 1 - spin_up,
        "seed": seed,
        "screen": False,  # the papers use every observation
        "progress": False,
    }

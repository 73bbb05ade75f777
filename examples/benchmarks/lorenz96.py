"""Lorenz-96 beside DAPPER: the time of a cycle, and the scores. Needs the extra ``benchmark``."""

import argparse
import contextlib
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from common import one_thread

import xda

MODEL = xda.models.Lorenz96()
SUPPORT, INFLATION = 14.56, 1.04
RADIUS = SUPPORT / 2 / 1.82  # DAPPER's measure of the same taper
#: The scores that DAPPER lists for its set-up after Sakov and Oke (2008), and xda's settings.
SCORES = {
    "LETKF, 7 members": (
        0.22,
        {
            "method": "letkf",
            "members": 7,
            "localization": SUPPORT,
            "inflation": 1.04,
            "rotate": True,
        },
    ),
    "ETKF, 24 members": (
        0.18,
        {
            "method": "letkf",
            "members": 24,
            "localization": None,
            "inflation": 1.013,
            "rotate": True,
        },
    ),
    "EnKF, 40 members": (
        0.22,
        {"method": "enkf", "members": 40, "localization": None, "inflation": 1.06},
    ),
}


def with_xda(cycles, seed=0, **settings):
    """Like DAPPER, start with a variance of 0.001 about the truth."""
    scores = xda.twin_experiment(
        MODEL,
        cycles=cycles,
        error_std=1.0,
        initial_spread=0.001**0.5,
        seed=seed,
        progress=False,
        **settings,
    )
    return float(scores["analysis_rmse"][cycles // 5 :].mean(skipna=False))


def with_dapper(name, cycles):
    """The same work: a nature run, observations, the filter and its scores."""
    import dapper
    import dapper.da_methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    problem = HMM.copy()
    problem.tseq.K = cycles
    problem.tseq.BurnIn = 0.05 * (cycles // 5)
    kind = {"ensrf": dapper.da_methods.SL_EAKF, "letkf": dapper.da_methods.LETKF}[name]
    method = kind(N=10, loc_rad=RADIUS, infl=INFLATION)
    method.assimilate(problem, *problem.simulate(), liveplots=False)
    method.stats.average_in_time()
    return float(method.avrgs.err.rms.a.val)


def processor_time(function, repeats=3):
    """Return the least of some runs, which leaves out imports and compilation, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def speed(name):
    settings = {"localization": SUPPORT, "inflation": INFLATION}
    theirs, their_error = processor_time(lambda: with_dapper(name, 500))
    ours, our_error = processor_time(lambda: with_xda(5000, method=name, members=10, **settings))
    theirs, ours = theirs / 500, ours / 5000
    if not abs(our_error - their_error) < 0.05:
        raise SystemExit(f"The errors differ: xda {our_error:.3f}, DAPPER {their_error:.3f}.")
    truth, rng = MODEL.initial_state(), np.random.default_rng(0)
    prior = truth.expand_dims(member=10) + 0.25 * rng.standard_normal((10, 40))
    obs = xda.make_observations(truth["u"] + rng.standard_normal(40), error_std=1.0)
    call = getattr(prior.da, name)
    single = processor_time(lambda: [call(obs, **settings) for _ in range(100)])[0] / 100
    print(f"{name}, 10 members")
    print(f"  DAPPER        {theirs * 1e3:6.3f} ms a cycle, error {their_error:.3f}")
    print(
        f"  xda           {ours * 1e3:6.3f} ms a cycle, error {our_error:.3f}: "
        f"{theirs / ours:.1f} times as fast"
    )
    print(f"  accessor call {single * 1e3:6.3f} ms: {single / theirs:.2f} of DAPPER's cycles")


def cycling(name, cycles=1000):
    """Time `cycle`, which is given a table of observations, against `twin_experiment`."""
    settings = {"localization": SUPPORT, "inflation": INFLATION}
    states, rng = [MODEL.initial_state()], np.random.default_rng(0)
    for _ in range(cycles):
        states.append(MODEL(states[-1], 0, MODEL.dt))
    obs = xda.make_observations(
        variable="u",
        value=rng.normal([state["u"] for state in states[1:]]).ravel(),
        error_std=1.0,
        x=np.tile(np.arange(40), cycles),
        time=MODEL.dt * np.arange(1, cycles + 1).repeat(40),
    )
    first = states[0].expand_dims(member=10) + 0.25 * rng.standard_normal((10, 40))
    twin = processor_time(lambda: with_xda(cycles, method=name, members=10, **settings))[0]
    own = processor_time(lambda: xda.cycle(first, MODEL, obs, name, progress=False, **settings))[0]
    print(f"{name}: cycle takes {own / twin:.2f} times as long as twin_experiment")


def defaults():
    """Run with no settings at all, with a perfect model and with a wrong one."""
    for forcing in (8, 9):
        run = {"members": 10, "cycles": 1500, "spin_up": 200, "error_std": 1.0, "progress": False}
        nature = xda.models.Lorenz96(forcing=forcing)
        for method in ("letkf", "ensrf"):
            runs = (
                xda.twin_experiment(MODEL, method=method, nature=nature, seed=seed, **run)
                for seed in range(3)
            )
            errors = " ".join(f"{float(one['analysis_rmse'].mean()):.3f}" for one in runs)
            print(f"{method} with no settings, nature's forcing {forcing}: {errors}")


def scores(cycles):
    print(f"Analysis error over {cycles:,} cycles, for three seeds")
    for name, (listed, settings) in SCORES.items():
        errors = " ".join(f"{with_xda(cycles, seed, **settings):.3f}" for seed in range(3))
        print(f"  {name}: DAPPER lists {listed}; xda {errors}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["speed", "cycling", "defaults", "scores"], help="by default all"
    )
    part = parser.parse_args().part
    with one_thread(), tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # DAPPER makes a data folder when it is imported; its releases differ in how to say where.
        Path("dpr_config.yaml").write_text('data_root: "$cwd"\nliveplotting: no\n')
        os.environ.setdefault("DAPPER_DATA_ROOT", folder)
        os.environ.setdefault("MPLBACKEND", "agg")
        for function in (f for f in (speed, cycling) if part in (None, f.__name__)):
            function("ensrf")
            function("letkf")
        if part in (None, "defaults"):
            defaults()
        if part in (None, "scores"):
            scores(10_000)

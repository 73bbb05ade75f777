"""`analyze`, told nothing, against filters that are told the truth or tuned on it.

Each line gives the error of `analyze` over that of its rival, as the mean and the worst of some
seeds, and its error over its spread. Usage: python calibration_twins.py [CASE ...]
"""

import itertools
import sys

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xda

SIDE, SEEDS = 48, range(4)
GRID = {"y": np.arange(float(SIDE)), "x": np.arange(float(SIDE))}
POINTS = np.stack(np.meshgrid(GRID["x"], GRID["y"]), axis=-1).reshape(-1, 2)


def fields(rng, count, length, is_smooth=True):
    """Draw fields of unit variance, with a Gaussian or an exponential correlation."""
    k = 2 * np.pi * np.fft.fftfreq(2 * SIDE)
    square = (k[:, None] ** 2 + k**2) * length**2
    power = np.exp(-square / 2) if is_smooth else (1 + square) ** -1.5
    noise = np.fft.fft2(rng.standard_normal((count, 2 * SIDE, 2 * SIDE)))
    return np.fft.ifft2(noise * np.sqrt(power / power.mean())).real[:, :SIDE, :SIDE]


def problem(rng, members, truth, count, error, **attrs):
    """Return the prior, observations without errors, and the points that they are at."""
    index = rng.choice(SIDE**2, count, replace=False)
    value = truth.ravel()[index] + rng.standard_normal(count) * np.ravel(error + 0 * truth)[index]
    value = value.clip(0) if attrs else value
    prior = xr.Dataset({"u": (("member", "y", "x"), members, attrs)}, GRID).squeeze(drop=True)
    x, y = POINTS[index].T
    return prior, xda.make_observations(variable="u", value=value, x=x, y=y), index


def scores(analysis, truth):
    """Return the error of the mean, and the spread."""
    u = analysis["u"].values.reshape(-1, SIDE, SIDE)
    spread = np.sqrt(u.var(axis=0, ddof=1).mean()) if len(u) > 1 else np.nan
    return np.sqrt(np.mean((u.mean(axis=0) - truth) ** 2)), spread


def best_hybrid(prior, obs, index, truth, least=-np.inf):
    """Return the least error of the hybrid Kalman mean over a sweep of its settings."""
    X = prior["u"].values.reshape(-1, SIDE**2)
    mean, apart = X.mean(axis=0), cdist(POINTS, POINTS[index])
    P = (X - mean).T @ (X - mean)[:, index] / max(len(X) - 1, 1)
    d = obs["value"].values - mean[index]
    tapers = {support: xda.GaspariCohn(support)(apart) for support in (6, 10, 16, 26, 42)}
    ensemble = [a**2 * P * tapers[s] for a in (0.5, 1, 2) for s in (10, 26)] if len(X) > 1 else [0]
    errors = []
    for E, C, b in itertools.product(ensemble, tapers.values(), (0.25, 0.5, 1)):
        BH = E + (b * d.std()) ** 2 * C
        values, vectors = np.linalg.eigh(BH[index])
        for error in d.std() * np.array([0.05, 0.1, 0.2, 0.4, 0.8]):
            analysis = mean + BH @ (vectors @ (vectors.T @ d / (values + error**2)))
            errors.append(np.sqrt(np.mean((analysis.clip(least) - truth.ravel()) ** 2)))
    return min(errors)


def perfect(rng, members, count):
    truth, *ensemble = fields(rng, members + 1, 4.0)
    prior, obs, _ = problem(rng, np.array(ensemble), truth, count, 0.5)
    rival = prior.da.letkf(obs.assign(error_std=0.5))
    return scores(prior.da.analyze(obs), truth), scores(rival, truth)[0]


def flawed(rng, members, count):
    """The members have too little spread, a bias, and none of the small scales."""
    large, *ensemble = fields(rng, members + 1, 6.0)
    truth = large + 0.7 * fields(rng, 1, 4.0, is_smooth=False)[0] + 0.5
    prior, obs, index = problem(rng, 0.5 * np.array(ensemble), truth, count, 0.4)
    return scores(prior.da.analyze(obs), truth), best_hybrid(prior, obs, index, truth)


def rain(rng, members, count):
    """The members agree too well on where it rains, and the gauges err more in heavy rain."""
    common, own = fields(rng, 1, 6.0), fields(rng, members + 1, 5.0, is_smooth=False)
    weather = 0.7 * common + own * np.r_[0.8, [0.45] * members][:, None, None]
    truth, *ensemble = 8 * weather.clip(0) ** 2
    attrs = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}
    prior, obs, index = problem(rng, np.array(ensemble), truth, count, 0.2 * truth, **attrs)
    return scores(prior.da.analyze(obs), truth), best_hybrid(prior, obs, index, truth, least=0)


def single(rng, is_smooth, count):
    (truth,) = fields(rng, 1, 5.0, is_smooth)
    prior, obs, index = problem(rng, 0 * truth[None], truth, count, 0.2)
    return scores(prior.da.analyze(obs), truth), best_hybrid(prior, obs, index, truth)


CASES = {
    "perfect": (perfect, [(10, 40), (10, 300), (40, 40), (40, 300), (20, 1500)]),
    "flawed": (flawed, [(10, 60), (10, 300)]),
    "rain": (rain, [(10, 100), (10, 400)]),
    "single": (single, [(True, 50), (True, 300), (False, 50), (False, 300)]),
}


def lorenz96(cycles=1000):
    """Cycle with ten members, against the best of some settings by hand."""
    by_hand = {8.0: [(18, 1.02), (18, 1.04), (24, 1.03)], 9.0: [(8, 1.15), (8, 1.2), (12, 1.2)]}
    for forcing, settings in by_hand.items():

        def error(method, seed, forcing=forcing, **keywords):
            run = xda.twin_experiment(
                xda.models.Lorenz96(),
                nature=xda.models.Lorenz96(forcing=forcing),
                method=method,
                members=10,
                cycles=cycles,
                spin_up=200,
                error_std=1.0,
                seed=seed,
                progress=False,
                **keywords,
            )
            return float(run["analysis_rmse"].mean())

        for seed in range(2):
            best = min(error("letkf", seed, localization=s, inflation=f) for s, f in settings)
            print(f"Lorenz-96, forcing {forcing}: {error('analyze', seed):.3f} against {best:.3f}")


def main(names):
    for name in names:
        if name == "lorenz96":
            lorenz96()
            continue
        twin, sizes = CASES[name]
        for size in sizes:
            runs = [twin(np.random.default_rng(seed), *size) for seed in SEEDS]
            ratios = np.array([(error / rival, error / spread) for (error, spread), rival in runs])
            mean, worst = ratios.mean(axis=0), ratios[:, 0].max()
            print(f"{name} {size}: {mean[0]:.3f}, at worst {worst:.3f}; to spread {mean[1]:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or [*CASES, "lorenz96"])

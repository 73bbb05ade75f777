"""Bishop, Huang and Wang (2015), A nonvariational consistent hybrid ensemble filter.

The observation volume (section 4b), scenarios A and B (4c) and cycling on model II of Lorenz (4d).
Last comes the limit of a purely static covariance: cycled 3D-Var, beside DAPPER's score.

What differs from the paper:

- Its spectrum with parameter d is taken as the Gaussian correlation of length 128 / (π d √2), cut
  off below 1e-10. At d = 18 the two differ by less than 1e-6.
- It does not give the order in which the EnSRF takes the observations. Here they go round the ring,
  once for each observation that a point has.
- It tunes the tapers of scenarios A and B; its values are used here.
- It gives no inflation, width or error for the cycling. Here both filters are tuned on one grid.

Each ± is a standard error.
"""

import numpy as np
import xarray as xr
from common import Row, arguments, picture, print_table, sweeping

import xda

SIZE = 128
X = np.arange(float(SIZE))
DISTANCE = np.abs((X[:, None] - X + SIZE / 2) % SIZE - SIZE / 2)
APART = 1000.0  # independent trials are the rows of one grid, too far apart to affect each other
WIDTH = 7  # the distance at which the correlation for d = 18 is below 1e-4
#: By scenario: d of CHEF's taper, the static weight of its hybrid, and the paper's gains S without
#: and with that, for 1 and 4 observations a point.
SCENARIOS = {
    "A": (2.4, 0.25, {"CHEF": (8.2, 26), "hybrid CHEF": (31, 54)}),
    "B": (2.25, 0.5, {"CHEF": (8, 27), "hybrid CHEF": (20, 29)}),
}
NAMES = {"chef": "CHEF", "ensrf": "EnSRF"}
#: The paper's CHEF perturbs the observations, which xda's does not by default.
PERTURBED = {"perturb_observations": True}


def length(d):
    return SIZE / (np.pi * d * np.sqrt(2))


def correlation(d):
    matrix = np.exp(-0.5 * (DISTANCE / length(d)) ** 2)
    return np.where(matrix < 1e-10, 0, matrix)


def static(d):
    return xda.covariance.parametric({"u": 1.0}, xda.Gaussian(length(d)))


def draw(rng, covariance, count):
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return rng.standard_normal((count, SIZE)) @ root


def rings(values):
    """Make a prior with a mean of zero from values on (trial, member, x)."""
    coords = {"y": APART * np.arange(len(values)), "x": ("x", X, {"period": SIZE})}
    return xr.Dataset({"u": (("y", "member", "x"), values - values.mean(1, keepdims=True))}, coords)


def observations(trial, x, value):
    return xda.make_observations(variable="u", value=value, error_std=1.0, x=x, y=APART * trial)


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def shown(mean, error, digits=3):
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def volume_differences(volumes, trials):
    """Return the size of CHEF's difference from the optimal analysis, on (volume, trial, x)."""
    rng, P, parts, optimal = np.random.default_rng(0), correlation(18), [], []
    for trial, truth in enumerate(draw(rng, P, trials)):
        at = rng.integers(SIZE, size=rng.integers(1, SIZE // 2 + 1))
        value = truth[at] + rng.standard_normal(len(at))
        optimal.append(P[:, at] @ np.linalg.solve(P[np.ix_(at, at)] + np.eye(len(at)), value))
        parts.append([np.full(len(at), trial), X[at], value])
    # All weight is on the true covariance, so the members do not matter.
    prior, obs = rings(np.zeros((trials, 2, SIZE))), observations(*np.hstack(parts))
    settings = {"static": static(18), "static_weight": 1, "localization": None, "patch": 1}
    analyses = [
        prior.da.chef(obs, volume=volume, seed=0, screen=False, **PERTURBED, **settings)
        for volume in volumes
    ]
    return np.abs([analysis["u"].mean("member").values - optimal for analysis in analyses])


def volume(full, output):
    trials = 40 if full else 10
    volumes = [3, 7, 10, 14, 17, 21, 28, 35, 49, 63, 64] if full else [3, 7, 10, 17, 35, 63, 64]
    differences = volume_differences(volumes, trials)
    largest, mean = np.log10(differences.max(axis=2)), np.log10(differences.mean(axis=2))
    rows = [
        Row(f"volume {size}", paper, shown(*mean_and_error(largest[volumes.index(size)]), 1))
        for size, paper in {3: "about -1", 7: "about -3", 17: "below -6", 64: "about -15"}.items()
    ]
    print_table(f"log10 of the largest difference from the optimal analysis, {trials} trials", rows)
    with picture(output / "bishop_volume.png") as ax:
        ax.plot(np.divide(volumes, WIDTH), largest.mean(axis=1), ".-", label="largest")
        ax.plot(np.divide(volumes, WIDTH), mean.mean(axis=1), ".--", label="mean")
        ax.set(title="Fig. 3", xlabel="volume, in correlation widths")
        ax.set_ylabel("log10 of the difference from the optimal analysis")
        ax.legend()


def some_trials(rng, scenario, density, trials):
    """Return each method's mean square error in each trial, with so many observations a point."""
    taper, weight, _ = SCENARIOS[scenario]
    climate, truth, optimal = correlation(3), [], []
    members = draw(rng, climate, 6 * trials).reshape(trials, 6, SIZE)
    noise = rng.standard_normal((trials, density, SIZE))
    for ensemble, errors in zip(members, noise, strict=True):
        P = climate if scenario == "A" else (np.cov(ensemble.T) * correlation(taper) + climate) / 2
        truth.append(draw(rng, P, 1)[0])
        optimal.append(P @ np.linalg.solve(P + np.eye(SIZE) / density, truth[-1] + errors.mean(0)))
    trial, _, x = np.indices(noise.shape).reshape(3, -1)
    prior, obs = (
        rings(members),
        observations(trial, X[x], np.array(truth)[trial, x] + noise.ravel()),
    )
    # The paper's volume, two correlation widths, is the whole ring.
    chef = {"localization": xda.Gaussian(length(taper)), "volume": "all", "seed": 0} | PERTURBED
    chef["screen"] = False  # the paper uses every observation
    analyses = {
        "EnSRF": prior.da.ensrf(obs, localization=xda.Gaussian(length(3.15)), screen=False),
        "CHEF": prior.da.chef(obs, **chef),
        "hybrid CHEF": prior.da.chef(obs, static=static(3), static_weight=weight, **chef),
    }
    means = {name: analysis["u"].mean("member").values for name, analysis in analyses.items()}
    means["optimal"] = np.array(optimal)
    return xr.Dataset({name: ("trial", ((u - truth) ** 2).mean(1)) for name, u in means.items()})


def square_errors(scenario, density, trials, seed=0):
    """Do `some_trials` in groups, which keeps the solves small."""
    rng, group = np.random.default_rng([ord(scenario), density, seed]), 16 if density == 1 else 4
    return xr.concat(
        [some_trials(rng, scenario, density, group) for _ in range(trials // group)], "trial"
    )


def gain(errors, name):
    """Return S of equation 32, in per cent, and its standard error."""
    saved, optimal = 100 * (errors["EnSRF"] - errors[name]).values, errors["optimal"].values
    ratio = saved.mean() / optimal.mean()
    return ratio, mean_and_error(saved - ratio * optimal)[1] / optimal.mean()


def scenarios(full, output):
    counts = {1: 1024, 2: 128, 3: 128, 4: 256} if full else {1: 112, 4: 40}
    with picture(output / "bishop_scenarios.png", columns=2) as axes:
        for ax, (scenario, (_, _, published)) in zip(axes, SCENARIOS.items(), strict=True):
            errors, rows = {n: square_errors(scenario, n, counts[n]) for n in counts}, []
            for name, paper in {"CHEF": 0.1072, "EnSRF": 0.1127}.items() if scenario == "A" else ():
                mean, error = mean_and_error(errors[1][name].values)
                theirs = shown(paper, error * np.sqrt(counts[1] / 112))
                rows.append(Row(f"{name}: mean square error", theirs, shown(mean, error)))
            for name, papers in published.items():
                for density, paper, trials in zip((1, 4), papers, (112, 42), strict=True):
                    mean, error = gain(errors[density], name)
                    theirs = shown(paper, error * np.sqrt(counts[density] / trials), 1)
                    what = f"{name}: gain S (%), {density} a point, {counts[density]} trials"
                    rows.append(Row(what, theirs, shown(mean, error, 1)))
                curve = np.transpose([gain(errors[n], name) for n in counts])
                bars = ax.errorbar(41 * np.array(list(counts)), *curve, marker=".", label=name)
                ax.plot([41, 164], papers, "*", color=bars[0].get_color(), label="the paper's")
            print_table(f"Scenario {scenario} (the paper's ± is inferred from its trials)", rows)
            ax.set(title=f"Fig. 5{scenario.lower()}", xlabel="influential observations")
            ax.set(ylabel="gain S over the EnSRF (%)", ylim=(0, 60))
            ax.legend(fontsize="small")


def climatology(model, count, seed=1):
    """Return nearly independent states of a model, as an ensemble."""
    states = [model.initial_state(seed)]
    for _ in range(count):
        states.append(model(states[-1], 0.0, 2.0))
    return xr.concat(states[1:], "member")


def model_ii(method, over, cycles, seed=0):
    """Return the scores of each cycle, from a first ensemble that knows nothing of the truth."""
    model = xda.models.Lorenz2005()
    return xda.tune(
        model,
        over,
        method=method,
        members=10,
        ensemble=climatology(model, 10),
        error_std=np.sqrt(1.4),
        interval=2 * model.dt,
        cycles=cycles,
        spin_up=200,
        seed=seed,
        average=False,
        screen=False,
        progress=False,
        **PERTURBED if method == "chef" else {},
    )


def cycling(full, output):
    over = {"localization": [40, 70, 100], "inflation": [1.02, 1.05, 1.08]}
    over = over if full else {"localization": [70], "inflation": [1.05]}
    cycles, rows, runs = 2000 if full else 500, [], {}
    for method, name in NAMES.items():
        with sweeping(full=False):
            sweep = model_ii(method, over, 400)["analysis_rmse"]
            sweep = sweep.mean("cycle", skipna=False)
            best = sweep.isel(sweep.argmin(...))
            # Another truth, so that the choice does not flatter the score.
            chosen = {n: [best[n].item()] for n in sweep.dims}
            runs[name] = model_ii(method, chosen, cycles, 1).squeeze()
        errors = runs[name]["analysis_rmse"].values.reshape(10, -1).mean(axis=1)
        where = f"support {best['localization']:g}, inflation {best['inflation']:g}"
        rows.append(Row(f"{name}, {where}", "not given", shown(*mean_and_error(errors))))
    chef, ensrf = (run["analysis_rmse"].values.reshape(10, -1).mean(1) for run in runs.values())
    rows.append(Row("CHEF less EnSRF", "a little below 0", shown(*mean_and_error(chef - ensrf))))
    print_table(f"Lorenz 2005 model II, analysis error, 10 members, {cycles} cycles", rows)
    with picture(output / "bishop_cycling.png", columns=2) as axes:
        for ax, (name, run) in zip(axes, runs.items(), strict=True):
            xda.plot.error_and_spread(run[["analysis_rmse", "analysis_spread"]], ax=ax)
            ax.set(title=f"Fig. 6: {name}", ylim=(0, 0.5))


def three_d_var(cycles, samples):
    """Return the error in each cycle on Lorenz-96, where B is 0.02 of the climate's covariance."""
    model = xda.models.Lorenz96()
    B = xda.covariance.from_samples(np.sqrt(0.02) * climatology(model, samples), "member")
    settings = {"error_std": 1.0, "spin_up": 200, "seed": 0, "screen": False, "progress": False}
    scores = xda.twin_experiment(model, method="oi", static=B, members=1, cycles=cycles, **settings)
    return scores["analysis_rmse"]


def static_limit(full):
    cycles = 10_000 if full else 2000
    errors = three_d_var(cycles, 4000 if full else 2000).values.reshape(10, -1).mean(axis=1)
    row = Row("oi, beside the score that DAPPER lists", "0.41", shown(*mean_and_error(errors)))
    print_table(f"Lorenz-96, analysis error, {cycles:,} cycles", [row])


if __name__ == "__main__":
    options = arguments(__doc__)
    volume(options.full, options.output)
    scenarios(options.full, options.output)
    cycling(options.full, options.output)
    static_limit(options.full)

"""Anderson (2016), Reducing correlation sampling error in ensemble Kalman filter data assimilation.

The linear model against ensemble size (section 4), Lorenz-96 against Gaspari-Cohn tapers (5a to
5c) with the learned distributions and equivalent localizations, a global model (6), and fewer
subsets (7).

What differs from the paper:

- Its runs have 100,000 cycles after 10,000 of spin-up. Even the full ones here are about a tenth
  of that, and Lorenz-96 has 20 members only. The quick ones end before learning has.
- The distributions learn after each analysis, not after each pair, and from the exact likelihood.
- It gives the adaptive inflation's parameters for the linear model only. They serve throughout,
  but for the tapers of case c, which lose the truth with them and get a fixed 1.08 instead.
- In case c an observation is the mean of 17 variables. The paper says their sum, but also that each
  observation tells little, and the sum gives errors far below its figures.
- In the linear model, distances over 20 share ever wider subsets.
- The spread is that before inflation, and the equivalent localization that at the end of a run.
- The global model is `TwoLayerSphere` at T15, not a five-level dynamical core. It has 92 stations,
  not 180, and runs for 80 days, not 200. Its surface Exner function stands for surface pressure,
  and its interface for temperature.
- The paper's global runs have no inflation. Here the ensemble then collapses in the first analyses,
  before the distributions are learned, and recovers slowly. So the sweep has adaptive inflation,
  and one width is repeated without.

Errors are those of the prior. Each ± is a standard error, from the means of ten parts of a run.
"""

import warnings
from dataclasses import replace

import globe
import numpy as np
import xarray as xr
from common import Row, arguments, picture, print_table, sweeping

import xda

LORENZ = xda.models.Lorenz96()
COMMON = {
    "method": "ensrf",
    "inflation": xda.AdaptiveInflation(),
    "screen": False,
    "initial_spread": np.sqrt(0.2),
    "seed": 0,
    "progress": False,
}
#: The paper starts from uniform distributions. Except in case c, its subsets go by distance alone.
BY_DISTANCE = xda.CorrelationErrorReduction(subsets=["horizontal"], initial="uniform")
ALL_SUBSETS = xda.CorrelationErrorReduction(initial="uniform")
OPTIMUM = 0.318
#: The change of surface pressure in Pa for a unit of the Exner function, p/(κ π).
PASCALS = 1e5 / (0.286 * 1004)


def integral_observations():
    """Return the keywords for 8 observations at each point, each the mean of 17 neighbours."""
    x = np.arange(40.0)
    at = np.tile(x, 8)
    near = np.abs((at[:, None] - x + 20) % 40 - 20) <= 8
    weights = xr.DataArray(near / 17, {"x": x}, ("obs", "x"))
    network = xda.make_observations(variable="u", value=0.0, error_std=1.0, x=at)
    return {"network": network, "operator": xda.operators.Weighted(weights)}


CASES = {
    "a": {"error_std": 4.0},
    "b": {"error_std": 1.0, "interval": 12 * LORENZ.dt},
    "c": integral_observations(),
}
SUPPORTS = {"a": [14, 20, 26, 34, 44], "b": [6, 9, 12, 15, 20], "c": [24, 30, 38]}


def reduced(model, reduction, length, members=20, **keywords):
    """Run with no taper for (spin-up, scored) cycles, and keep what was learned."""
    return xda.twin_experiment(
        model,
        localization=reduction,
        members=members,
        spin_up=length[0],
        cycles=length[1],
        full_output=True,
        keep_every=length[1],
        **COMMON | keywords,
    )


def tapered(case, supports, length, **keywords):
    """Return the error in each cycle with Gaspari-Cohn tapers, on the truth that `reduced` has."""
    keywords = COMMON | CASES[case] | {"spin_up": length[0], "cycles": length[1]} | keywords
    with sweeping(full=False):
        sweep = xda.tune(LORENZ, {"localization": supports}, members=20, average=False, **keywords)
    return sweep["prior_rmse"]


def mean_and_error(errors):
    parts = np.reshape(np.asarray(errors), (10, -1)).mean(axis=1)
    return parts.mean(), parts.std(ddof=1) / np.sqrt(10)


def shown(errors, digits=3):
    mean, error = mean_and_error(errors)
    return f"{mean:.{digits}f} ± {error:.{digits}f}" if np.isfinite(mean) else "blew up"


def linear_scores(members, length):
    model = xda.models.LinearGrowth()
    return reduced(model, BY_DISTANCE, length, members, error_std=1.0).scores


def narrow_start():
    """With 5 members the uniform start never narrows enough; the paper's other start does."""
    reduction = xda.CorrelationErrorReduction(subsets=["horizontal"], initial=0.05)
    run = reduced(xda.models.LinearGrowth(), reduction, (1000, 2000), 5, error_std=1.0)
    return Row("5 members, from a normal of s.d. 0.05", "0.324", shown(run.scores["prior_rmse"], 4))


def linear(full, output):
    # The fewer the members, the less each pair tells, and the longer learning takes.
    lengths = {5: (5000, 3000), 10: (1500, 1000), 20: (1000, 2000), 40: (500, 1000)}
    lengths = lengths if full else {10: (600, 200), 20: (300, 200)}
    runs = {members: linear_scores(members, length) for members, length in lengths.items()}
    published = {5: "0.324", 20: "0.331", 40: "0.331"}
    rows = [
        Row(
            f"{members} members, {lengths[members][1]} cycles after {lengths[members][0]}",
            published.get(members, "not given"),
            shown(scores["prior_rmse"], 4),
        )
        for members, scores in runs.items()
    ]
    if full:
        rows.append(narrow_start())
    rows.append(Row("spread, 20 members", "0.368", shown(runs[20]["prior_spread"], 4)))
    print_table(f"Linear model, where the Kalman filter has {OPTIMUM}", rows)
    with picture(output / "anderson_linear.png") as ax:
        for name, label in (("prior_rmse", "error"), ("prior_spread", "spread")):
            curve = np.transpose([mean_and_error(scores[name]) for scores in runs.values()])
            ax.errorbar(list(runs), *curve, marker=".", label=label)
        ax.plot(list(published), list(map(float, published.values())), "k*", label="paper's error")
        ax.axhline(OPTIMUM, color="grey", linestyle="--", label="Kalman filter")
        ax.set(title="Fig. 2", xlabel="members", ylabel="prior error and spread")
        ax.legend()


def gaspari_cohn(support):
    """Return the taper on the ring, as the increment of a flat field from one observation."""
    prior = LORENZ.initial_state() * 0 + xr.DataArray([-1.0, 1.0], dims="member")
    obs = xda.make_observations(variable="u", value=[1.0], error_std=1e-3, x=[0.0])
    return prior.da.ensrf(obs, localization=support)["u"].mean("member").sel(x=slice(20))


def draw_case(case, run, sweep, axes):
    upper, lower = axes
    supports, curve = sweep["localization"].values, np.transpose(list(map(mean_and_error, sweep)))
    upper.errorbar(supports, *curve, marker=".", color="k", label="Gaspari-Cohn")
    mean, error = mean_and_error(run.scores["prior_rmse"])
    upper.axhline(mean, label="correlation error reduction")
    upper.axhspan(mean - error, mean + error, alpha=0.15)
    figure = {"a": 3, "b": 5, "c": 10}[case]
    upper.set(title=f"Fig. {figure}: case {case}", xlabel="support", ylabel="prior error")
    upper.legend(fontsize="small")
    best = supports[np.nanargmin(curve[0])].item()
    taper = gaspari_cohn(best)
    lower.plot(taper["x"], taper, "k--", label=f"best Gaspari-Cohn, support {best}")
    for target in run.learned["target"].values.tolist():
        label = "learned" if target == "any" else f"learned, for the {target}"
        xda.plot.equivalent_localization(run, at={"target": target}, ax=lower, label=label)
    lower.set_title(f"Fig. {figure + 1}: case {case}")


def lorenz_case(case, length, axes):
    """Compare with the tapers. Return the run, and the errors with the best taper."""
    paper = {"a": ("not given", "a little above 0"), "b": ("not given", "below 0")}
    own, difference = paper.get(case, ("below 1.3", "about -0.4"))
    run = reduced(LORENZ, ALL_SUBSETS if case == "c" else BY_DISTANCE, length, **CASES[case])
    errors = run.scores["prior_rmse"]
    sweep = tapered(case, SUPPORTS[case], length, **{"inflation": 1.08} if case == "c" else {})
    best = sweep.isel(localization=sweep.mean("cycle", skipna=False).argmin("localization"))
    what = f"best Gaspari-Cohn, support {best['localization'].item()}"
    rows = [
        Row("correlation error reduction", own, shown(errors)),
        Row(what, "just below 1.7" if case == "c" else "not given", shown(best)),
    ]
    if case == "c":
        other = reduced(LORENZ, BY_DISTANCE, (length[0], length[1] // 5), **CASES[case]).scores
        rows.append(Row("subsets by distance alone", "far above 1.7", shown(other["prior_rmse"])))
    else:
        other = reduced(LORENZ, ALL_SUBSETS, length, **CASES[case]).scores["prior_rmse"]
        rows += [
            Row("their difference (%)", difference, shown(100 * (errors - best) / best.mean(), 1)),
            Row("with xda's default subsets", "", shown(other)),
            Row("its difference (%)", "", shown(100 * (other - best) / best.mean(), 1)),
        ]
    print_table(f"Lorenz-96, case {case}, {length[1]:,} cycles after {length[0]:,}", rows)
    draw_case(case, run, sweep, axes)
    return run, best


def distributions(settled, output):
    early = {n: reduced(LORENZ, BY_DISTANCE, (0, n), **CASES["b"]) for n in (20, 100, 400)}
    with picture(output / "anderson_distributions.png", columns=3) as axes:
        for ax, distance, panel in zip(axes, (1, 8), "ab", strict=False):
            for cycles, run in (early | {"all": settled}).items():
                xda.plot.correlation_distributions(run, [distance], ax=ax, label=f"{cycles} cycles")
            ax.set_title(f"Fig. 7{panel}: case b, distance {distance}")
            ax.legend()
        xda.plot.correlation_distributions(settled, [1, 2, 3, 4, 8], ax=axes[2])
        axes[2].set_title("Fig. 8: case b, at the end")


def subsets(full, settled, best, output):
    # With more pairs in each, fewer subsets learn sooner.
    counts, length = ([1, 2, 3, 5, 10], (500, 2500)) if full else ([1, 5], (300, 500))
    runs = {
        count: reduced(
            LORENZ,
            replace(BY_DISTANCE, distances=count),
            length,
            **CASES["b"],
        ).scores
        for count in counts
    } | {21: settled.scores}
    rows = [
        Row(f"{n} subsets", "below the taper" * (n >= 5), shown(scores["prior_rmse"]))
        for n, scores in runs.items()
    ]
    print_table("Case b with fewer subsets", [*rows, Row("best Gaspari-Cohn", "", shown(best))])
    with picture(output / "anderson_subsets.png") as ax:
        for name, label in (("prior_rmse", "error"), ("prior_spread", "spread")):
            curve = np.transpose([mean_and_error(scores[name]) for scores in runs.values()])
            ax.errorbar(list(runs), *curve, marker=".", label=label)
        ax.axhline(best.mean().item(), color="k", linestyle="--", label="best Gaspari-Cohn")
        ax.set(title="Fig. 14", xlabel="subsets", ylabel="prior error and spread", xticks=[*runs])
        ax.legend()


def lorenz(full, output):
    lengths = {"a": (2000, 8000), "b": (4000, 8000), "c": (500, 6000)}
    lengths = lengths if full else {"a": (500, 1000), "b": (1000, 1000), "c": (200, 500)}
    with picture(output / "anderson_lorenz96.png", 2, 3) as axes:
        results = {c: lorenz_case(c, lengths[c], ax) for c, ax in zip(CASES, axes.T, strict=True)}
    distributions(results["b"][0], output)
    subsets(full, *results["b"], output)


def sphere_setup(spin_up, cycles, seed=0):
    """Return the keywords of a twin experiment that scores the surface alone."""
    # Weak diffusion keeps so coarse a model chaotic.
    model, total = xda.models.TwoLayerSphere(15, diffusion="48 h"), spin_up + cycles
    run = globe.nature_run(model, 2 * total + 1, 12, seed=seed)
    errors = {"u": 3, "v": 3, "interface_exner": 3 * globe.KELVIN, "surface_exner": 200 / PASCALS}
    return globe.twin(run.isel(time=slice(total, None)), spin_up, seed) | {
        "model": model,
        "method": "ensrf",
        "members": 20,
        "ensemble": globe.climatology(run.isel(time=slice(total)), 20),
        "network": model.network(92, errors),
        "weights": globe.scoring(run, "surface_exner"),
        "full_output": True,
        "keep_every": total,
    }


def sphere_pair(setup, width, inflation):
    """Run a taper and the reduction with one reach. Return their rows, errors and runs."""
    # The default subsets are the paper's, by distance, level and variable, and also by target.
    support = f"{2 * 6371 * width} km"
    runs = [
        xda.twin_experiment(**setup, localization=localization, inflation=inflation)
        for localization in (xda.GaspariCohn(support), replace(ALL_SUBSETS, support=support))
    ]
    taper, learned = errors = [PASCALS * run.scores["prior_rmse"] for run in runs]
    test = xda.diagnostics.paired_test(taper, learned, dim="cycle")
    gain = f"{100 * test['difference'] / taper.mean():.0f} (p = {test['p_value']:.1g})"
    what = f"half-width {width}{'' if inflation else ', no inflation'}"
    rows = [
        Row(f"{what}: Gaspari-Cohn", "", shown(taper, 1)),
        Row("  correlation error reduction", "", shown(learned, 1)),
        Row("  its gain (%)", "above 0", gain),
    ]
    return rows, errors, runs


def sphere(full, output):
    widths, lengths = ([0.2, 0.4, 0.8, 1.6], (100, 60)) if full else ([0.3, 0.6], (40, 20))
    setup = sphere_setup(*lengths)
    parts, errors, runs = zip(
        *(sphere_pair(setup, width, xda.AdaptiveInflation()) for width in widths), strict=True
    )
    rows = [row for part in parts for row in part]
    with picture(output / "anderson_sphere.png", columns=2) as (left, right):
        kinds = {"Gaspari-Cohn": "large", "correlation error reduction": "near 1"}
        for i, (label, paper) in enumerate(kinds.items()):
            mean, error = np.transpose([mean_and_error(pair[i]) for pair in errors])
            left.errorbar(widths, mean, error, marker=".", label=label)
            rows.append(Row(f"largest error / least, {label}", paper, mean.max() / mean.min()))
        left.set(title="Fig. 12", xlabel="half-width (rad)", ylabel="prior error (Pa)")
        left.set_ylim(bottom=0)
        left.legend()
        for updated in ("v", "u"):
            at, label = {"observed": "v", "updated": updated, "separation": 0}, f"v on {updated}"
            xda.plot.equivalent_localization(runs[-1][1], at=at, ax=right, label=label)
        right.set_title("Fig. 13: winds in the same layer")
        rows += sphere_pair(setup, 0.4, None)[0] if full else []
        print_table(f"Sphere, surface pressure (Pa), {lengths[1]} cycles after {lengths[0]}", rows)


if __name__ == "__main__":
    options = arguments(__doc__)
    # Some runs are meant to fail, and their errors say so.
    warnings.filterwarnings("ignore", "The filter diverged")
    linear(options.full, options.output)
    lorenz(options.full, options.output)
    sphere(options.full, options.output)

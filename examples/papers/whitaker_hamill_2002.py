"""Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations.

The scalar sampling experiment (section 2b), the Lorenz-96 maps of error and rms ratio (section 4),
the same on the sphere (section 5) and the double filters (appendix).

What differs from the paper on the sphere:

- The model is `TwoLayerSphere` at T15 on the whole globe, not a two-level model at T31 on a
  hemisphere. Its 92 stations are as dense as the paper's 46.
- The column's mean potential temperature, which the interface sets, stands for that at 500 hPa.
- A run lasts 100 days, not 180, and the last 50 are scored, not 120.
"""

import globe
import numpy as np
import xarray as xr
from common import Row, arguments, picture, print_table, sweeping

import xda

NAMES = {"enkf": "EnKF", "ensrf": "EnSRF"}
#: The paper's least error of each filter, and where it lies.
SINGLE = {
    "ensrf": (0.20, {"localization": 24, "inflation": 1.03}),
    "enkf": (0.26, {"localization": 15, "inflation": 1.07}),
}
DOUBLE = {"ensrf": (0.20, {"localization": 20}), "enkf": (0.25, {"localization": 17})}
#: On the sphere: the least error in K, and its support in km and inflation.
SPHERE = {"ensrf": (0.096, 9500, 1.05), "enkf": (0.125, 7500, 1.10)}
MODEL = xda.models.Lorenz96()
# The paper does not say how it starts. From far away, its best settings can lose the truth at once.
COMMON = {"error_std": 1.0, "seed": 0, "initial_spread": 0.2, "screen": False}
HALVES = {"members": 20, "covariance_from": "other_half", "inflation": None}


def analysis_variance(method, members, replications, seed=0):
    """Return Pᵃ where Pᵇ = R = 1, and so the exact value is 0.5, in each of many replications.

    The replications are the points of one state, too far apart for the taper to link them.
    """
    x = np.arange(float(replications))
    values = np.random.default_rng(seed).standard_normal((members, replications))
    prior = xr.Dataset({"u": (("member", "x"), values)}, {"x": x})
    obs = xda.make_observations(variable="u", value=0 * x, error_std=1.0, x=x)
    if method == "enkf":
        analysis = prior.da.enkf(obs, localization=0.5, rescale_noise=True, serial=True, seed=seed)
    else:
        analysis = prior.da.ensrf(obs, localization=0.5)
    return analysis["u"].var("member", ddof=1).values


def scalar(full, output):
    replications = 1_000_000 if full else 100_000
    variances = {method: analysis_variance(method, 5, replications) for method in NAMES}
    rows = []
    for method, error, below in (("enkf", 0.24, 0.62), ("ensrf", 0.14, 0.59)):
        name, variance = NAMES[method], variances[method]
        rows += [
            Row(f"{name}: mean analysis variance", 0.44, variance.mean()),
            Row(f"{name}: its mean absolute error", error, np.abs(variance - 0.5).mean()),
            Row(f"{name}: share below the exact 0.5", below, (variance < 0.5).mean()),
        ]
    sizes = np.arange(3, 21)
    errors = {
        method: np.array(
            [np.abs(analysis_variance(method, n, replications // 10) - 0.5).mean() for n in sizes]
        )
        for method in NAMES
    }
    level = np.abs(variances["ensrf"] - 0.5).mean()
    rows.append(Row("EnKF members to match the EnSRF's 5", 13, sizes[errors["enkf"] <= level][0]))
    print_table(f"Scalar, 5 members, {replications:,} replications", rows)
    with picture(output / "whitaker_hamill_scalar.png", columns=2) as (left, right):
        for method, name in NAMES.items():
            counts, edges = np.histogram(variances[method], np.linspace(0, 2, 81))
            left.stairs(counts / replications / np.diff(edges), edges, label=name)
            right.plot(sizes, errors[method], marker=".", label=name)
        left.axvline(0.5, color="grey", label="exact")
        left.set(title="Fig. 1a", xlabel="analysis variance", ylabel="probability density")
        right.axhline(level, color="grey", label="EnSRF, 5 members")
        right.set(title="Fig. 2", xlabel="members", ylabel="mean absolute error of the variance")
        right.set_xticks(sizes[2::5])
        left.legend()
        right.legend()


def at_best_settings(method, double, cycles, seed=0):
    """Return the error in each cycle, at the settings that the paper found best."""
    settings = DOUBLE[method][1] | HALVES if double else SINGLE[method][1] | {"members": 10}
    scores = xda.twin_experiment(
        MODEL,
        method=method,
        cycles=cycles,
        spin_up=min(1000, cycles // 5),
        **COMMON | {"seed": seed},
        **settings,
        progress=False,
    )
    return scores["analysis_half_rmse" if double else "analysis_rmse"]


def headline(full):
    cycles, rows = 50_000 if full else 5000, []
    for double, best in ((False, SINGLE), (True, DOUBLE)):
        for method, (error, settings) in best.items():
            where = ", ".join(f"{name} {value}" for name, value in settings.items())
            what = f"{'double ' * double}{NAMES[method]}, {where}"
            rows.append(Row(what, error, at_best_settings(method, double, cycles).mean()))
    print_table(f"Lorenz-96, error of the mean of 10 members, {cycles:,} cycles", rows)


def maps(full, output):
    cycles = 5000 if full else 1000
    over = {
        "method": list(NAMES),
        "inflation": np.arange(101, 111) / 100 if full else [1.01, 1.03, 1.05, 1.07, 1.09],
        "localization": range(6, 34, 3) if full else [6, 15, 24, 33],
    }
    with sweeping(full):
        sweep = xda.tune(MODEL, over, members=10, cycles=cycles, spin_up=cycles // 5, **COMMON)
    ratio = sweep["analysis_rmse"] / sweep["analysis_member_rmse"]
    sweep["rms_ratio"] = ratio.drop_attrs().assign_attrs(long_name="rms ratio")
    rows = []
    for method, (error, settings) in SINGLE.items():
        errors = sweep["analysis_rmse"].sel({"method": method})
        best = errors.isel(errors.argmin(...))
        rows.append(Row(f"{NAMES[method]}: least error", error, best))
        rows += [Row(f"  at {n}", f"{v:g}", f"{float(best[n]):g}") for n, v in settings.items()]
    sound = ~sweep["diverged"].any("method")
    for name, what in (("analysis_rmse", "error"), ("rms_ratio", "rms ratio")):
        lower = (sweep[name].loc["ensrf"] < sweep[name].loc["enkf"]) & sound
        count = f"{int(lower.sum())} of {int(sound.sum())}"
        rows.append(Row(f"settings where the EnSRF's {what} is lower", "nearly all", count))
    print_table(f"Lorenz-96, support by inflation, {cycles:,} cycles each", rows)
    with picture(output / "whitaker_hamill_maps.png", 2, 2, (13, 9)) as axes:
        for (upper, lower), (method, name) in zip(axes.T, NAMES.items(), strict=True):
            one = sweep.sel({"method": method})
            xda.plot.tuning(one, ax=upper, vmin=0.19, vmax=0.35)
            xda.plot.tuning(
                one, "rms_ratio", target=np.sqrt(11 / 20), ax=lower, vmin=0.64, vmax=0.84
            )
            upper.set_title(f"Fig. 3: {name}, error")
            lower.set_title(f"Fig. 4: {name}, rms ratio (ideally 0.74)")


def sphere_sweep(full):
    """Return the scores of the temperature, in K, by method, support, inflation and cycle."""
    # Weak diffusion keeps so coarse a model chaotic.
    model, cycles = xda.models.TwoLayerSphere(15, diffusion="48 h"), 200 if full else 80
    run = globe.nature_run(model, 2 * cycles + 1, 12)
    supports = (5500, 7500, 9500) if full else (5500,)
    over = {
        "method": list(NAMES),
        "inflation": [1.02, 1.05, 1.1] if full else [1.05, 1.1],
        "localization": {km: f"{km} km" for km in supports},
    }
    with sweeping(full=False):
        sweep = xda.tune(
            model,
            over,
            members=20,
            ensemble=globe.climatology(run.isel(time=slice(cycles)), 20),
            network=model.network(92, {"u": 1, "v": 1, "interface_exner": globe.KELVIN}),
            weights=globe.scoring(run, "interface_exner"),
            average=False,
            **globe.twin(run.isel(time=slice(cycles, None)), cycles // 2),
        )
    scores = sweep[["analysis_rmse", "analysis_member_rmse"]].drop_attrs() / globe.KELVIN
    return scores.assign(diverged=sweep["diverged"])


def sphere(full, output):
    series, rows, best = sphere_sweep(full), [], {}
    sweep = series.drop_vars("diverged").mean("cycle", skipna=False).assign(series[["diverged"]])
    sweep["rms_ratio"] = sweep["analysis_rmse"] / sweep["analysis_member_rmse"]
    for method, (error, support, inflation) in SPHERE.items():
        own = sweep.sel({"method": method})
        where = own["analysis_rmse"].argmin(...)
        best[method], at = series["analysis_rmse"].sel({"method": method})[where], own[where]
        rows += [
            Row(f"{NAMES[method]}: least error (K)", error, at["analysis_rmse"]),
            Row("  at support (km)", f"{support}", f"{at['localization'].item()}"),
            Row("  at inflation", f"{inflation}", f"{at['inflation'].item()}"),
            Row("  runs that diverged", "", f"{own['diverged'].sum().item()}"),
        ]
    test = xda.diagnostics.paired_test(best["enkf"], best["ensrf"], dim="cycle")
    gain = f"{100 * test['difference'] / best['enkf'].mean():.0f} (p = {test['p_value']:.1g})"
    rows.append(
        Row(
            "the EnSRF's gain (%)",
            f"{100 * (1 - SPHERE['ensrf'][0] / SPHERE['enkf'][0]):.0f}",
            gain,
        )
    )
    for name, what in (("analysis_rmse", "error"), ("rms_ratio", "rms ratio")):
        lower = sweep[name].loc["ensrf"] < sweep[name].loc["enkf"]
        count = f"{int(lower.sum())} of {lower.size}"
        rows.append(Row(f"settings where the EnSRF's {what} is lower", "", count))
    print_table(f"Sphere, 20 members, {series.sizes['cycle']} cycles of 12 h", rows)
    with picture(output / "whitaker_hamill_sphere.png", columns=2) as axes:
        least = sweep["analysis_rmse"].min().item()
        for ax, (method, name) in zip(axes, NAMES.items(), strict=True):
            xda.plot.tuning(sweep.sel({"method": method}), ax=ax, vmin=least, vmax=2.5 * least)
            ax.set(title=f"Fig. 6: {name}, error (K)", ylabel="support (km)")


def double_filters(full, output):
    cycles = 10_000 if full else 1000
    over = {"method": list(NAMES), "localization": range(5, 27, 3)}
    with sweeping(full):
        sweep = xda.tune(MODEL, over, cycles=cycles, spin_up=cycles // 5, **HALVES, **COMMON)
    errors, rows = sweep["analysis_half_rmse"].where(~sweep["diverged"]), []
    for method, (error, settings) in DOUBLE.items():
        own = errors.sel({"method": method})
        rows.append(Row(f"double {NAMES[method]}: least error", error, own.min()))
        rows.append(Row("  at localization", f"{settings['localization']}", f"{own.idxmin():g}"))
    print_table(f"Lorenz-96, double filters, {cycles:,} cycles each", rows)
    with picture(output / "whitaker_hamill_double.png") as ax:
        for method, name in NAMES.items():
            ax.plot(
                errors["localization"], errors.sel({"method": method}), ".-", label=f"double {name}"
            )
        minima = [(settings["localization"], error) for error, settings in DOUBLE.values()]
        ax.plot(*zip(*minima, strict=True), "k*", label="the paper's minima")
        ax.set(title="Fig. A1a", xlabel="support of the taper", ylabel="error of each half's mean")
        ax.legend()


if __name__ == "__main__":
    options = arguments(__doc__)
    scalar(options.full, options.output)
    headline(options.full)
    maps(options.full, options.output)
    sphere(options.full, options.output)
    double_filters(options.full, options.output)

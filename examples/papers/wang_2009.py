"""Wang, Hamill, Whitaker and Bishop (2009), the hybrid ETKF–OI and the EnSRF under model error.

The model's error growth (section 3), both filters against the static covariance alone (4), the
mixed filter, serial updates and balance (5), and the inventory that needs no truth (6).

What differs from the paper:

- Forecasts are at T15 and the truth at T31, not T31 and T127. The model has a quarter of the
  paper's degrees of freedom, and so gets a quarter of its members (48 and 12).
- There are 162 stations, not 362, which gives errors of about the paper's size.
- The paper does not list the model's parameters. These are the defaults of `TwoLayerSphere`, but
  for stronger diffusion at T15, which gives better static analyses, but lets errors grow slowly.
- The truth is truncated before it is observed, so observations have no error of representation.
- An inventory has 4 × 200 samples, not 6541: each day counts also mirrored in the equator and
  turned halfway around the axis, which changes neither the model nor the network.
- Noise is a Gaussian mixture of the inventory's samples, not a single one.
- Fewer weights and supports are tried, and the second inventory gets the best of the first.

So compare the order and the ratios of the errors, rather than their sizes. The wind norm is the rms
vector error in both layers. The error of the upper layer's thickness is that of the interface.
Analyses are scored after truncation, as the model starts from them.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from common import Row, arguments, picture, print_table
from globe import HOUR, as_ensemble, climatology, nature_run, trajectory, twin

import xda

MODEL, NATURE = xda.models.TwoLayerSphere(15, diffusion="12 h"), xda.models.TwoLayerSphere(31)
NETWORK = MODEL.network(162)
NORMS = ("wind", "interface", "surface")
LARGE, SMALL = 48, 12
#: The paper's errors in the three norms. Its 200 and 50 members stand under LARGE and SMALL.
TABLE_1 = {
    "static": (4.509, 6.631, 0.379),
    LARGE: {"hybrid": (3.938, 5.997, 0.341), "EnSRF": (4.237, 6.317, 0.404)},
    SMALL: {"hybrid": (4.153, 6.192, 0.355), "EnSRF": (4.671, 6.826, 0.515)},
}
TABLE_2 = {
    LARGE: {"EnSRF": (4.237, 6.317, 0.448), "mixed": (4.312, 6.339, 0.460)}
    | {"hybrid": (4.059, 6.098, 0.446)},
    SMALL: {"EnSRF": (4.671, 6.826, 0.515), "mixed": (4.709, 6.799, 0.563)}
    | {"hybrid": (4.268, 6.286, 0.518)},
}
TABLE_3 = {
    5000: {"serial": (5.04, 7.29, 0.50), "simultaneous": (5.25, 7.46, 0.59)},
    15000: {"serial": (5.28, 7.70, 0.48), "simultaneous": (5.31, 7.69, 0.50)},
}
TABLE_4 = {
    "static": (5.129, 7.318, 0.457),
    LARGE: {"hybrid": (4.140, 6.257, 0.379), "EnSRF": (4.378, 6.459, 0.412)},
}


class Setting(NamedTuple):
    """The weight of the static covariance, and the taper's support in km."""

    weight: float
    support: int


class Run(NamedTuple):
    """The analysis means on ``time``, and their errors on ``norm`` and ``time``."""

    means: xr.Dataset
    errors: xr.DataArray


def norms(state, truth):
    """Return the three norms of the error."""
    area = np.cos(np.radians(truth["latitude"]))
    squares = ((state - truth) ** 2).weighted(area).mean(["latitude", "longitude"], skipna=False)
    wind = (squares["u"] + squares["v"]).mean("layer", skipna=False)
    parts = [wind, squares["interface_exner"], squares["surface_exner"]]
    return np.sqrt(xr.concat(parts, "norm")).assign_coords(norm=list(NORMS))


def keywords(scheme, static, weight, support):
    """Return the filter's keywords. Both blend the same noise in, by the paper's equation 4."""
    own = {"localization": f"{support} km", "inflation": [xda.InnovationInflation()]}
    if scheme == "hybrid":
        return own | {"static": static, "static_weight": weight, "match_innovations": True}
    own["inflation"].append(xda.AdditiveNoise(static, weight=weight, match_innovations=True))
    return own


@dataclass(frozen=True)
class Bench:
    """A truth, a first ensemble and a static covariance, on which to run the schemes."""

    truth: xr.Dataset
    spin_up: int
    ensemble: xr.Dataset
    static: xr.Dataset
    model: xda.models.TwoLayerSphere = MODEL
    seed: int = 0

    def experiment(self, model=None, **settings):
        shared = {"network": NETWORK, "ensemble": self.ensemble, "full_output": True}
        shared |= twin(self.truth, self.spin_up, self.seed)
        return xda.twin_experiment(model or self.model, **shared, **settings)

    def scored(self, analysis):
        means = analysis.mean("member") if "member" in analysis.dims else analysis
        means = MODEL.regrid(means).swap_dims(cycle="time").drop_vars("cycle", errors="ignore")
        return Run(means, norms(means, self.truth))

    def oi(self):
        return self.experiment(method="oi", members=1, static=self.static)

    def run(self, scheme, members, setting):
        if scheme == "mixed":
            return self.mixed(members, setting)
        method = {"hybrid": "hybrid_etkf", "EnSRF": "ensrf"}[scheme]
        own = keywords(scheme, self.static, *setting)
        return self.scored(self.experiment(method=method, members=members, **own).analysis)

    def mixed(self, members, setting):
        """Cycle with the EnSRF's mean and the hybrid's perturbations, on the same observations."""
        values = replace(self, spin_up=0).oi().observations["value"]
        state = self.ensemble.isel(member=slice(members)).assign_coords(time=self.truth["time"][0])
        filters, results, means = {"EnSRF": xda.ensrf, "hybrid": xda.hybrid_etkf}, {}, []
        for cycle, time in enumerate(values["time"].values):
            prior = MODEL(state, state["time"].values, time)
            obs = NETWORK.assign(value=("obs", values[cycle].values))
            for scheme, analyse in filters.items():
                own = keywords(scheme, self.static, *setting) | {"previous": results.get(scheme)}
                results[scheme] = analyse(
                    prior, obs, seed=cycle, screen=False, full_output=True, **own
                )
            mean, hybrid = results["EnSRF"].analysis.mean("member"), results["hybrid"].analysis
            state = hybrid - hybrid.mean("member") + mean
            means.append(mean)
        return self.scored(xr.concat(means[self.spin_up :], "cycle", compat="equals"))


def inventory(differences, dim):
    """Make a covariance of some samples and their three images under the model's symmetries."""
    samples = differences.drop_vars([dim, "time", "terrain"], errors="ignore")
    samples = xr.concat([samples, samples.roll(longitude=samples.sizes["longitude"] // 2)], dim)
    mirrored = samples.isel(latitude=slice(None, None, -1)).assign_coords(samples.coords)
    both = xr.concat([samples, mirrored.assign(v=-mirrored["v"])], dim)
    return xda.covariance.from_samples(both, dim)


def trained(run, rounds, model=MODEL):
    """Return a bench whose inventory has the errors of its own `oi` on a run, and the last `oi`."""
    # The first guess of a forecast's error is twice that of one which starts from the truth.
    starts, times = as_ensemble(run.isel(time=slice(211))), run["time"].values
    errors = model(starts, *times[:2]).isel(member=slice(-1)) - starts.isel(member=slice(1, None))
    bench = Bench(run, 10, climatology(run, LARGE), inventory(2 * errors, "member"), model)
    for _ in range(rounds):
        result = bench.oi()
        bench = replace(bench, static=inventory(result.prior - result.truth, "cycle"))
    return bench, result


def benches(full):
    """Return a bench for each inventory. They are made from the days before those of the test."""
    training, spin_up, days = (210, 20, 100) if full else (90, 10, 20)
    run = nature_run(MODEL, training + spin_up + days + 2, 24, NATURE)
    bench, result = trained(run.isel(time=slice(training + 1)), 3 if full else 2)
    bench = replace(bench, truth=run.isel(time=slice(training + 1, None)), spin_up=spin_up)
    return bench, replace(bench, static=inventory(result.prior - result.analysis, "cycle"))


def error_growth(model, days, pairs=4):
    """Return the last of some free runs, and the daily wind differences from perturbed copies."""
    first = xr.concat(list(trajectory(model, model.initial_state(), pairs, 240)), "time")
    states = as_ensemble(first).assign_coords(time=first["time"][0]).astype("float32")
    noise = 1e-2 * np.random.default_rng(0).standard_normal(states["u"].shape, "float32")
    both = xr.concat([states, states.assign(u=states["u"] + noise)], "member")
    sizes = []
    for state in trajectory(model, both, days + 1, 24):
        halves = state.isel(member=slice(pairs)), state.isel(member=slice(pairs, None))
        sizes.append(norms(*halves).sel(norm="wind").values)
    return state.isel(member=0), np.array(sizes)


def free_runs(full, output):
    days, rows = 100 if full else 40, []
    with picture(output / "wang_model.png", 1, 3, (15, 3.8)) as (*maps, growth):
        for model, ax, paper in zip((MODEL, NATURE), maps, ("", 3.78), strict=True):
            state, sizes = error_growth(model, days, 4 if full else 2)
            name, typical = f"T{model.truncation}", np.exp(np.log(sizes).mean(axis=1))
            # After the noise has taken the growing shapes, and well before it saturates.
            fitted = np.flatnonzero((np.arange(days + 1) >= 5) & (typical < 1))
            doubling = 1 / np.polyfit(fitted, np.log2(typical[fitted]), 1)[0]
            rows.append(Row(f"{name}: error-doubling time (days)", paper, doubling))
            rows.append(Row(f"{name}: wind difference on day {days} (m/s)", "", typical[-1]))
            state["interface_exner"].plot.contourf(ax=ax, levels=np.arange(540, 961, 30))
            ax.set_title(f"{name}, day {days}")
            growth.semilogy(typical, label=name)
        growth.set(title="Error growth", xlabel="days", ylabel="rms wind difference (m/s)")
        growth.legend()
        print_table("Free runs", rows)


def mean_error(run, norm):
    return run.errors.sel(norm=norm).mean(skipna=False).item()


def gain(what, norm, better, worse, paper):
    """Tell how much lower one run's error is than another's, and the paired test's p-value."""
    i = NORMS.index(norm)
    test = xda.diagnostics.paired_test(worse.errors[i], better.errors[i], dim="time")
    share = 100 * test["difference"].item() / mean_error(worse, norm)
    published = 100 * (1 - paper[0][i] / paper[1][i])
    return Row(f"  {what} (%)", f"{published:.1f}", f"{share:.1f} (p = {test['p_value']:.1g})")


def best_of(runs, norm):
    """Return the setting of least error. A run that blew up has none."""
    return min(runs, key=lambda setting: np.nan_to_num(mean_error(runs[setting], norm), nan=np.inf))


def compare(title, sweeps, static, table, members):
    """Print a panel of the paper's table 1 or 4, with each scheme at its best for each norm."""
    paper, rows = table[members], []
    for i, norm in enumerate(NORMS):
        rows.append(Row(f"{norm}: static", f"{table['static'][i]}", mean_error(static, norm)))
        best = {}
        for scheme, runs in sweeps.items():
            weight, support = setting = best_of(runs, norm)
            best[scheme] = runs[setting]
            ours = f"{mean_error(best[scheme], norm):.3g} ({weight}, {support} km)"
            rows.append(Row(f"  {scheme}", f"{paper[scheme][i]}", ours))
        for name, run, figures in (
            ("EnSRF", best["EnSRF"], paper["EnSRF"]),
            ("static", static, table["static"]),
        ):
            what = f"hybrid's gain over {name}"
            rows.append(gain(what, norm, best["hybrid"], run, (paper["hybrid"], figures)))
    print_table(f"{title}, {members} members, {static.errors.sizes['time']} days", rows)


def draw_sweeps(sweeps, static, output):
    with picture(output / "wang_errors.png", len(sweeps), 3, (13, 3.7 * len(sweeps))) as axes:
        for ax, (members, norm) in zip(axes.flat, product(sweeps, NORMS), strict=True):
            for (scheme, runs), colour in zip(sweeps[members].items(), ("C0", "C3"), strict=True):
                weights = sorted({setting.weight for setting in runs})
                for weight, style in zip(weights, ("o-", "s:", "^-."), strict=False):
                    own = {s.support: mean_error(runs[s], norm) for s in runs if s.weight == weight}
                    label = f"{scheme}, weight {weight}"
                    ax.plot(list(own), list(own.values()), style, color=colour, label=label)
            ax.axhline(mean_error(static, norm), color="grey", linestyle="--", label="static")
            ax.set(title=f"Fig. 2: {members} members", xlabel="support (km)")
            ax.set(ylabel=f"analysis error, {norm}", xticks=list(own))
        axes.flat[0].legend(fontsize="small")


def mixed_filter(bench, sweeps, members):
    """Compare at the EnSRF's best setting, as the paper does."""
    setting = best_of(sweeps["EnSRF"], "wind")
    mixed, paper, rows = bench.run("mixed", members, setting), TABLE_2[members], []
    for i, norm in enumerate(NORMS):
        rows.append(Row(f"{norm}: mixed", f"{paper['mixed'][i]}", mean_error(mixed, norm)))
        for scheme, runs in sweeps.items():
            figures = paper[scheme], paper["mixed"]
            rows.append(gain(f"{scheme}'s gain over it", norm, runs[setting], mixed, figures))
    where = f"weight {setting.weight}, support {setting.support} km"
    print_table(f"Table 2: mixed EnSRF-ETKF, {members} members, {where}", rows)


def forecast_of_mean(ensemble, start, end):
    return MODEL(ensemble.mean("member"), start, end).expand_dims(member=ensemble["member"])


def serial_and_simultaneous(bench, supports):
    """Update one forecast with a tapered sample of B; simultaneously, that is the EnKF's mean."""
    noise, rows = xda.AdditiveNoise(bench.static, weight=1), []
    for support in supports:
        own = {"members": LARGE, "localization": f"{support} km", "inflation": noise}
        serial, simultaneous = (
            bench.scored(bench.experiment(forecast_of_mean, method=method, **own).analysis)
            for method in ("ensrf", "enkf")
        )
        paper = list(TABLE_3[support].values())
        for i, norm in enumerate(NORMS):
            rows += [
                Row(f"{support} km, {norm}: serial", f"{paper[0][i]}", mean_error(serial, norm)),
                gain("its gain over simultaneous", norm, serial, simultaneous, paper),
            ]
    print_table(f"Table 3: serial and simultaneous updates, {LARGE} samples", rows)


def surface_tendency(model, states):
    """Return the mean absolute change of the surface Exner function in each hour of a day."""
    hours = trajectory(model, as_ensemble(states).assign_coords(time=states["time"][0]), 25, 1)
    change = abs(xr.concat([state["surface_exner"] for state in hours], "time").diff("time"))
    return change.weighted(np.cos(np.radians(states["latitude"]))).mean(["latitude", "longitude"])


def balance(bench, sweeps, output):
    """Compare at the hybrid's best setting for the surface, with steps that keep gravity waves."""
    setting, model = best_of(sweeps["hybrid"], "surface"), replace(MODEL, dt="30 min")
    starts = {scheme: runs[setting].means for scheme, runs in sweeps.items()}
    starts["truncated truth"] = bench.truth.sel(time=starts["hybrid"]["time"])
    changes = {name: surface_tendency(model, states) for name, states in starts.items()}
    daily = {name: change.mean("time") for name, change in changes.items()}
    order = ("between", "largest", "least")
    rows = [Row(n, words, daily[n].mean()) for n, words in zip(daily, order, strict=True)]
    test = xda.diagnostics.paired_test(daily["EnSRF"], daily["hybrid"], dim="member")
    rows.append(Row("p-value of EnSRF against hybrid", "", f"{test['p_value']:.1g}"))
    where = f"weight {setting.weight}, support {setting.support} km"
    print_table(f"Fig. 5: surface tendency (J/kg/K per hour), {where}", rows)
    with picture(output / "wang_balance.png") as ax:
        for name, change in changes.items():
            ax.plot((change["time"] - starts[name]["time"].values[0]) / HOUR, change.mean("member"))
        ax.set(title="Fig. 5, hour by hour", xlabel="hours", ylabel="surface tendency (J/kg/K/h)")
        ax.set_ylim(bottom=0)
        ax.legend(list(changes))


def main(full, output):
    free_runs(full, output)
    bench, realistic = benches(full)
    grid = ((0.4, 0.7), (5000, 9000, 15000)) if full else ((0.4,), (5000, 15000))
    settings = [Setting(*pair) for pair in product(*grid)]
    static, sweeps = bench.scored(bench.oi().analysis), {}
    for members in (LARGE, SMALL):
        sweeps[members] = {
            scheme: {setting: bench.run(scheme, members, setting) for setting in settings}
            for scheme in ("hybrid", "EnSRF")
        }
        compare("Table 1: forecast minus truth", sweeps[members], static, TABLE_1, members)
    draw_sweeps(sweeps, static, output)
    for members in (LARGE, SMALL) if full else (SMALL,):
        mixed_filter(bench, sweeps[members], members)
    serial_and_simultaneous(bench, (5000, 15000) if full else (5000,))
    balance(bench, sweeps[LARGE], output)
    best = {scheme: best_of(runs, "wind") for scheme, runs in sweeps[LARGE].items()}
    again = {scheme: {s: realistic.run(scheme, LARGE, s)} for scheme, s in best.items()}
    static = realistic.scored(realistic.oi().analysis)
    compare("Table 4: forecast minus analysis", again, static, TABLE_4, LARGE)


if __name__ == "__main__":
    options = arguments(__doc__)
    main(options.full, options.output)

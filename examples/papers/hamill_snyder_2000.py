"""Hamill and Snyder (2000), A hybrid ensemble Kalman filter-3D variational analysis scheme.

The channel's climate and error growth; analysis errors on four networks, rank histograms and
ensemble sizes (section 4a); single observations (4b); and probability forecasts (5).

What differs from the paper, in the full mode:

- The grid is 48 x 25 x 4, not 128 x 65 x 8, with no separate levels for temperature at the lids.
- The networks have 20, 60 and 140 stations, where the paper's spacings imply about 20, 80 and 330.
  The data void is the 60 without the eastern third.
- The paper refers elsewhere for the model's constants and the observations' errors. Here they are
  the defaults of QGChannel, and the errors are uncorrelated.
- The analysis corrects the streamfunction, not potential vorticity. Each network has its own B,
  from the errors of a 3D-Var on another nature run, with full covariances between levels.
- The solve stops at a relative residual of 1e-4, not 0.05.
- Larger ensembles are run at alpha = 0.1 only, and the forecast event is at the top level.
- Scores are from every second day of 80, after 16 days of spin-up.

The quick mode has 32 x 17 x 3 points and is only weakly chaotic. It shows that the script runs.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from common import Row, arguments, picture, print_table
from scipy.stats import qmc

import xda
from xda import diagnostics

ALPHAS, MEMBERS, LARGER = (0.1, 0.4, 0.7, 1.0), 25, (50, 100)
NORMS = {"L2": "1e5 m²/s", "energy": "m/s", "enstrophy": "1e-5/s"}
DAY, LEADS, GALE = np.timedelta64(24, "h"), (1, 2, 3, 5), 60.0
#: g / (θ₀ N), which turns a temperature into the wind of the same energy.
WIND_PER_KELVIN = 9.81 / (300 * 1.13e-4**0.5)
#: The paper's Tables 1 and 2, by alpha and the number of members, at each of LEADS.
BRIER = {
    (0.1, 25): (0.0080, 0.0151, 0.0285, 0.0558),
    (0.4, 25): (0.0081, 0.0122, 0.0246, 0.0518),
    (0.7, 25): (0.0094, 0.0147, 0.0282, 0.0601),
    (1.0, 25): (0.0174, 0.0258, 0.0414, 0.0813),
    (0.1, 50): (0.00636, 0.0112, 0.0203, 0.0426),
    (0.1, 100): (0.00658, 0.0107, 0.0189, 0.0392),
}
#: How far the L2 error falls from alpha = 1 to 0.1. The paper says ratio, but ranks them as gains.
GAIN = {"void": "near 50 %", "low": "about 40 %", "moderate": "below 30 %", "high": "below 30 %"}


class Design(NamedTuple):
    """The size of the experiments. A cycle is 12 hours."""

    model: xda.models.QGChannel
    stations: tuple[int, int, int]
    spin_up: int
    cycles: int
    training: int  # the cycles in each round of estimating B
    free_days: int


FULL = Design(xda.models.QGChannel(48, 25, 4), (20, 60, 140), 32, 160, 100, 2000)
QUICK = Design(xda.models.QGChannel(32, 17, 3), (10, 25, 60), 16, 40, 50, 300)


class Run(NamedTuple):
    """What is kept of one experiment, every second day."""

    errors: xr.Dataset  # of the mean, in each norm
    member_error: float  # L2
    ranks: xr.DataArray
    analysis: xr.Dataset  # the streamfunction of the first 25 members
    truth: xr.Dataset
    last_prior: xr.Dataset


def after(model, state, days):
    start = np.datetime64("2000-01-01")
    return model(state, start, start + days * DAY)


def rms(field):
    return np.sqrt((field**2).mean(["z", "y", "x"]))


def norms(error):
    """Return the sizes of a difference between two diagnosed states, in the units of NORMS."""
    energy = error["u"] ** 2 + error["v"] ** 2 + (WIND_PER_KELVIN * error["theta"]) ** 2
    return xr.Dataset(
        {
            "L2": rms(error["streamfunction"]) / 1e5,
            "energy": rms(np.sqrt(energy)),
            "enstrophy": rms(error["potential_vorticity"]) * 1e5,
        }
    )


def free_run(design, output):
    """Follow the flow and a tiny error, rescaled every 5 days. Return the states."""
    model = design.model
    state, other = model.initial_state(2), model.initial_state(3)
    states, growth = [], []
    for _ in range(design.free_days // 5):
        error = (other - state) * (100 / rms((other - state)["streamfunction"]))
        state, other = after(model, state, 5), after(model, state + error, 5)
        growth.append(float(np.log2(rms((other - state)["streamfunction"]) / 100)) / 5)
        states.append(state)
    climate = xr.concat(states, "sample")
    eddies, half = rms(climate["v"]), len(states) // 2
    rows = [
        Row("error-doubling time, days", "not stated", 1 / np.mean(growth[len(growth) // 10 :])),
        Row("rms of v in the first half, m/s", "", eddies[:half].mean()),
        Row("rms of v in the second half, m/s", "", eddies[half:].mean()),
        Row("strongest wind, m/s", "", np.hypot(climate["u"], climate["v"]).max()),
    ]
    print_table(f"{model}, {design.free_days} days", rows)
    fields = model.diagnose(state)
    with picture(output / "hamill_snyder_model.png", 2, 2, (11, 6)) as axes:
        fields["potential_vorticity"][-1].plot(ax=axes[0, 0], cbar_kwargs={"label": "1/s"})
        fields["theta"][0].plot(ax=axes[0, 1], cbar_kwargs={"label": "K"})
        titles = "potential vorticity, top level", "potential temperature, lowest level"
        for ax, level, title in zip(axes[0], (-1, 0), titles, strict=True):
            fields["streamfunction"][level].plot.contour(ax=ax, colors="k", linewidths=0.5)
            ax.set(title=title, xticks=range(0, 16000, 4000))
        days = 5 * np.arange(1, len(states) + 1)
        axes[1, 0].plot(days, eddies)
        axes[1, 0].set(xlabel="day", ylabel="rms of v (m/s)", ylim=(0, None))
        axes[1, 1].plot(days, 5 * np.cumsum(growth))
        axes[1, 1].set(xlabel="day", ylabel="doublings of a tiny error")
    return climate


def networks(design):
    """Put stations on grid points, evenly but irregularly. Each network holds the sparser ones."""
    model, (low, moderate, high) = design.model, design.stations
    grid = model.initial_state()
    points = qmc.Halton(2, scramble=False).random(high)
    x = grid["x"].values[(points[:, 0] * model.nx).astype(int)]
    y = grid["y"].values[1 + (points[:, 1] * (model.ny - 2)).astype(int)]
    number, west = np.arange(high), points[:, 0] < 2 / 3
    chosen = {
        "void": (number < moderate) & west,
        "low": number < low,
        "moderate": number < moderate,
        "high": number < high,
    }
    return {name: model.rawinsondes(x[kept], y[kept]) for name, kept in chosen.items()}


def experiment(design, network, static, members, *, seed=0, keep_every=4, **settings):
    """Cycle from a first guess with an error drawn from B, and members drawn around it."""
    model = design.model
    truth = model.initial_state(seed)
    draws = xda.covariance.sample(static, truth.expand_dims(member=1 + max(LARGER)), seed=seed)
    first = truth + draws.isel(member=-1, drop=True)
    return xda.twin_experiment(
        model,
        members=members,
        spin_up=design.spin_up,
        cycles=design.cycles,
        interval="12 h",
        network=network,
        truth=truth,
        ensemble=first if members == 1 else first + draws,
        static=static,
        seed=seed,
        full_output=True,
        keep_every=keep_every,
        screen=False,
        progress=False,
        **settings,
    )


def static_covariance(design, network, climate):
    """Start from scaled climatology, and thrice replace B by the errors of its own 3D-Var."""
    static = xda.covariance.spectral(0.1 * climate, "sample")
    design = design._replace(spin_up=design.training // 5, cycles=design.training)
    for _ in range(3):
        run = experiment(design, network, static, 1, method="oi", seed=1, keep_every=1)
        static = xda.covariance.spectral(run.prior - run.truth, "cycle")
    return static


def control(design, network, static):
    """Return the errors of one 3D-Var, whose observations are not perturbed."""
    run, diagnose = experiment(design, network, static, 1, method="oi"), design.model.diagnose
    return norms(diagnose(run.analysis) - diagnose(run.truth)).mean()


def hybrid(design, network, static, alpha, members, seed=0):
    settings = {"static_weight": alpha, "localization": None, "tolerance": 1e-4, "seed": seed}
    run = experiment(
        design, network, static, members, method="hybrid_3dvar", inflation=None, **settings
    )
    model, some = design.model, {"member": slice(MEMBERS)}
    truth, analysis = model.diagnose(run.truth), model.diagnose(run.analysis.isel(some))
    top = {"z": -1, "y": slice(1, -1)}
    return Run(
        errors=norms(model.diagnose(run.analysis.mean("member")) - truth),
        member_error=float(rms(analysis["streamfunction"] - truth["streamfunction"]).mean() / 1e5),
        ranks=diagnostics.rank_histogram(analysis["theta"].isel(top), truth["theta"].isel(top)),
        analysis=analysis[["streamfunction"]],
        truth=run.truth,
        last_prior=run.prior.isel(cycle=-1, drop=True).copy(deep=True),
    )


def extreme_ranks(run):
    """Return how much fuller the two end ranks are than in a flat histogram."""
    return float(run.ranks[[0, -1]].mean() * run.ranks.size)


def report_network(name, stations, runs, single):
    def listed(values):
        return " ".join(f"{float(value):.3g}" for value in values)

    rows = []
    for norm, unit in NORMS.items():
        errors = [run.errors[norm].mean() for run in runs]
        best = "0.4" if (name, norm) == ("moderate", "enstrophy") else "0.1"
        rows += [
            Row(f"{norm} error of the mean, {unit}", "", listed(errors)),
            Row("  of the 3D-Var control", "", single[norm]),
            Row("  best alpha", best, f"{ALPHAS[np.argmin(errors)]:g}"),
        ]
    plain = runs[-1].errors["L2"]
    for alpha, run in zip(ALPHAS[:2], runs, strict=False):
        gain = 100 * (1 - run.errors["L2"].mean() / plain.mean())
        p = diagnostics.paired_test(run.errors["L2"], plain)["p_value"]
        paper = GAIN[name] if alpha == 0.1 else ""
        rows.append(Row(f"L2 error cut by alpha {alpha}", paper, f"{gain:.0f} % (p = {p:.1g})"))
    rows += [
        Row("s.d. of the L2 error in time", "rises", listed(r.errors["L2"].std() for r in runs)),
        Row("L2 error of the members", "", listed(run.member_error for run in runs)),
        Row("end ranks, 1 if flat", "high at 0.1", listed(map(extreme_ranks, runs))),
    ]
    print_table(f"Network {name!r}, {stations} stations, alpha = {listed(ALPHAS)}", rows)


def draw_errors(nets, runs, controls, output):
    with picture(output / "hamill_snyder_errors.png", 4, 4, (11, 8.5)) as axes:
        for column, (name, network) in zip(axes.T, nets.items(), strict=True):
            column[0].plot(network["x"], network["y"], "k.", markersize=3)
            column[0].set(title=name, xlim=(0, 16000), ylim=(0, 8000), xlabel="km")
            for ax, (norm, unit) in zip(column[1:], NORMS.items(), strict=True):
                errors = np.array([runs[name][alpha, MEMBERS].errors[norm] for alpha in ALPHAS])
                ax.errorbar(ALPHAS, errors.mean(1), errors.std(1), marker="o", label="hybrid mean")
                ax.plot(1.06, controls[name][norm], "ks", label="3D-Var control")
                ax.set(xticks=ALPHAS, ylim=(0, None))
                ax.set_ylabel(f"{norm} ({unit})" if name == "void" else "")
            column[-1].set_xlabel("α")
        axes[1, 0].legend()


def draw_ranks(runs, output):
    with picture(output / "hamill_snyder_ranks.png", 4, 6, (15, 8)) as axes:
        for ax in axes.flat:
            ax.set_visible(False)
        for row, (name, own) in zip(axes, runs.items(), strict=True):
            for ax, ((alpha, members), run) in zip(row, own.items(), strict=False):
                xda.plot.rank_histogram(run.ranks, ax=ax).get_legend().remove()
                ax.set(title=f"{name}, α = {alpha:g}, n = {members}", visible=True, ylabel="")


def ensemble_sizes(runs):
    rows = []
    words = ("", "high"), ("much lower", "flat"), ("a little lower still", "flat")
    for members, (error, ranks) in zip((MEMBERS, *LARGER), words, strict=True):
        run = runs[0.1, members]
        rows += [
            Row(f"{members} members: L2 error, {NORMS['L2']}", error, run.errors["L2"].mean()),
            Row(f"  end ranks among {MEMBERS}, 1 if flat", ranks, extreme_ranks(run)),
        ]
    print_table("Data void, alpha = 0.1, by the size of the ensemble", rows)


def single_observations(model, runs, static, output):
    """Assimilate one zonal wind in the jet that is 1 m/s above the background."""
    cases, rows = {(1.0, 25): "confined", (0.1, 25): "spurious", (0.1, 100): "near zero"}, []
    with picture(output / "hamill_snyder_increments.png", 3, 3, (14, 7.5)) as axes:
        for row, ((alpha, members), paper) in zip(axes, cases.items(), strict=True):
            prior = runs[alpha, members].last_prior
            wind = prior["u"].isel(x=model.nx * 35 // 128, y=model.ny // 2, z=-1).mean("member")
            place = {name: [float(wind[name])] for name in "xyz"}
            obs = xda.make_observations(variable="u", value=float(wind) + 1, error_std=2, **place)
            analysis = prior.da.hybrid_3dvar(
                obs, static=static, static_weight=alpha, localization=None, seed=0
            )
            for ax, name in zip(row, ("u", "v", "streamfunction"), strict=True):
                at = {"z": place["z"][0]}
                xda.plot.increment(prior, analysis, name, at=at, observations=obs, ax=ax)
                ax.set_title(f"{name}, α = {alpha:g}, n = {members}")
            change = abs((analysis - prior)["u"].mean("member").isel(z=-1))
            far = abs(change["x"] - wind["x"] - 8000) < 4000
            case = f"alpha {alpha:g}, {members} members"
            rows += [
                Row(f"{case}: largest u increment", "falls", change.max()),
                Row("  the largest in the far half", paper, change.where(far).max()),
            ]
    print_table("One observation of u, increments in m/s", rows)


def top_speeds(model, states):
    """Forecast from 20 of the states. Return the top level's wind speed on (cycle, lead)."""
    cases = []
    for cycle in states["cycle"].values[:: max(states.sizes["cycle"] // 20, 1)]:
        state, speeds = model.diagnose(states.sel(cycle=cycle).drop_vars("time")), []
        for days in np.diff([0, *LEADS]):
            state = after(model, state, days)
            speeds.append(np.hypot(state["u"], state["v"]).isel(z=-1, drop=True))
        cases.append(xr.concat(speeds, "lead"))
    return xr.concat(cases, "cycle").assign_coords(lead=list(LEADS)).rename("speed")


def forecasts(model, runs, output):
    truth = top_speeds(model, runs[1.0, MEMBERS].truth)
    event = {"threshold": GALE, "dim": ["cycle", "y", "x"]}
    rows, curves, by_case = [], {}, {}
    for (alpha, members), run in runs.items():
        speeds, case = top_speeds(model, run.analysis), f"alpha {alpha:g}, {members} members"
        brier = diagnostics.brier_score(speeds, truth, threshold=GALE, dim=["y", "x"])
        scores = zip(LEADS, BRIER[alpha, members], brier.mean("cycle"), strict=True)
        rows += [Row(f"{case}, day {day}", paper, ours) for day, paper, ours in scores]
        curves[case], by_case[alpha, members] = diagnostics.roc(speeds, truth, **event), brier
    p = diagnostics.paired_test(by_case[0.4, MEMBERS], by_case[1.0, MEMBERS], dim="cycle")
    rows.append(Row("alpha 0.4 against 1: largest p", "below 0.001", p["p_value"].max()))
    share = 100 * float((truth >= GALE).mean())
    print_table(f"Data void, Brier score of {GALE:g} m/s or more ({share:.0f} % of points)", rows)
    areas = {case: " ".join(f"{a:.3f}" for a in roc["area"].values) for case, roc in curves.items()}
    print_table(f"Area under the ROC, days {LEADS}", [Row(c, "", a) for c, a in areas.items()])
    with picture(output / "hamill_snyder_roc.png", 1, 4, (14, 3.8)) as axes:
        for ax, day in zip(axes, LEADS, strict=True):
            for case, roc in curves.items():
                curve = roc.sel(lead=day)
                ax.plot(curve["false_alarm_rate"], curve["hit_rate"], label=case)
            ax.set(title=f"day {day}", xlabel="false alarm rate", xlim=(0, 0.2), ylim=(0.5, 1))
        axes[0].set_ylabel("hit rate")
        axes[0].legend(loc="lower right")


def main(design, output):
    climate, nets = free_run(design, output), networks(design)
    statics, controls, runs = {}, {}, {}
    for name, network in nets.items():
        static = statics[name] = static_covariance(design, network, climate)
        controls[name] = control(design, network, static)
        runs[name] = {(a, MEMBERS): hybrid(design, network, static, a, MEMBERS) for a in ALPHAS}
        stations = len(np.unique(network["station"]))
        report_network(name, stations, list(runs[name].values()), controls[name])
    draw_errors(nets, runs, controls, output)
    void = runs["void"]
    void |= {(0.1, n): hybrid(design, nets["void"], statics["void"], 0.1, n) for n in LARGER}
    ensemble_sizes(void)
    draw_ranks(runs, output)
    single_observations(design.model, void, statics["void"], output)
    forecasts(design.model, void, output)


if __name__ == "__main__":
    options = arguments(__doc__)
    main(FULL if options.full else QUICK, options.output)

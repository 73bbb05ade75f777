"""Anderson (2016) over five seeds, beside the paper's literal rule of learning after each pair."""

import numba
import numpy as np
from repeats import gain, over_seeds, show, show_all

import anderson_2016 as paper  # isort: skip
import xda  # isort: skip


@numba.njit(fastmath=True)
def literal_cycles(X, observed, priors, L, middles):
    """Run the linear model and the serial filter, and return the prior error of each cycle.

    X is on (variable, member), and ``priors`` on (distance, bin). All is as in the paper: equations
    3, 4 and 9 for each pair, and the adaptive inflation of Anderson (2009).
    """
    (n, K), factors, errors = X.shape, np.ones(len(X)), np.empty(len(observed))
    for cycle, y in enumerate(observed):
        first = 1 + 0.9 * (np.sqrt(factors) - 1)
        factors, mean = first**2, 1.05 * X.sum(axis=1) / K
        X = (1.05 * X - mean.reshape(n, 1)) * first.reshape(n, 1)
        errors[cycle], before, start = np.sqrt(np.mean(mean**2)), X.copy(), mean.copy()
        for j in range(n):
            h = X[j].copy()
            hh = np.sum(h * h)
            v, w = hh / (K - 1), np.sum(before[j] ** 2) / (K - 1)
            shift, shrink = v / (v + 1) * (y[j] - mean[j]), np.sqrt(1 / (v + 1)) - 1
            for i in range(n):
                xh = xx = 0.0
                for k in range(K):
                    xh, xx = xh + X[i, k] * h[k], xx + X[i, k] ** 2
                r = xh / np.sqrt(xx * hh + 1e-300)
                prior, row = (
                    priors[min(abs(i - j), n - abs(i - j))],
                    L[min(int(100 * (r + 1)), 199)],
                )
                total = moment = np.float32(0)
                for b in range(200):
                    total += prior[b] * row[b]
                    moment += prior[b] * row[b] * middles[b]
                grow, keep = np.float32(1e-4 / total / 1.0001), 1 / 1.0001
                for b in range(200):
                    prior[b] = max(prior[b] * (keep + grow * row[b]), 1e-12)
                better = r if abs(r) < 0.1 and abs(moment / total) > abs(r) else moment / total
                slope = better * np.sqrt(xx / hh)
                mean[i] += slope * shift
                for k in range(K):
                    X[i, k] += slope * shrink * h[k]
                gamma, root = min(abs(better), 1.0), np.sqrt(factors[i])
                a, raw = 1 + gamma * (root - 1), w / (1 + gamma * (first[i] - 1)) ** 2
                T = a * a * raw + 1
                q = raw * gamma * a * ((y[j] - start[j]) ** 2 - T) / (2 * T * T * root)
                step = 2 * q * 0.36 / (1 + np.sqrt(1 + 4 * 0.36 * q * q))
                factors[i] = min(max(factors[i] + step, 1.0), 100.0)
        X = X + mean.reshape(n, 1)
    return errors


def likelihood(members, draws=20_000):
    """Return the probability of each bin of r̂ on (r̂, true r), by Monte Carlo as in the paper."""
    rng, counts = np.random.default_rng(0), []
    for low in np.linspace(-1, 1, 201)[:-1]:
        true, (a, b) = (
            rng.uniform(low, low + 0.01, (draws, 1)),
            rng.normal(size=(2, draws, members)),
        )
        a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, true * a + np.sqrt(1 - true**2) * b))
        r = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
        counts.append(np.histogram(r, 200, (-1, 1))[0] / draws)
    return np.ascontiguousarray(np.transpose(counts))


def literal_rule(seed):
    rng, L = np.random.default_rng(seed), likelihood(5).clip(1e-12)
    X, observed = rng.normal(0, 0.2**0.5, (200, 5)), rng.normal(size=(3000, 200))
    errors = literal_cycles(
        X, observed, np.full((101, 200), 1 / 200), L, np.linspace(-0.995, 0.995, 200)
    )
    return {f"cycles {n} to {n + 500}": errors[n : n + 500].mean() for n in (0, 1500, 2500)}


def linear(seed):
    scores, model = {}, xda.models.LinearGrowth()
    for members, initial, spin_up in [
        (20, "uniform", 500),
        (5, "uniform", 1500),
        (5, "ensemble", 100),
    ]:
        reduction = xda.CorrelationErrorReduction(subsets=["horizontal"], initial=initial)
        run = paper.reduced(model, reduction, (spin_up, 500), members, error_std=1.0, seed=seed)
        scores[f"{members} members, {initial}, after {spin_up}"] = run.scores["prior_rmse"].mean()
    return scores


def lorenz(seed):
    scores = {}
    for case, length, support in [
        ("a", (1500, 2000), 26),
        ("b", (2500, 1500), 12),
        ("c", (500, 1200), 30),
    ]:
        reduction = paper.ALL_SUBSETS if case == "c" else paper.BY_DISTANCE
        run = paper.reduced(paper.LORENZ, reduction, length, seed=seed, **paper.CASES[case])
        own = {"inflation": 1.08} if case == "c" else {}
        taper = paper.tapered(case, [support], length, seed=seed, **own)
        scores |= {
            f"{case}: reduction": run.scores["prior_rmse"].mean(),
            f"{case}: taper": taper.mean(),
        }
    return scores


def sphere(seed):
    setup, adaptive = paper.sphere_setup(60, 40, seed), xda.AdaptiveInflation()
    support, scores = f"{2 * 6371 * 0.4} km", {}
    choices = {
        "taper": xda.GaspariCohn(support),
        "uniform": xda.CorrelationErrorReduction(support, initial="uniform"),
        "ensemble": xda.CorrelationErrorReduction(support, initial="ensemble"),
    }
    for name, localization in choices.items():
        for inflation in (None, adaptive):
            run = xda.twin_experiment(**setup, localization=localization, inflation=inflation)
            scores[f"{name}, {'inflated' if inflation else 'not inflated'}"] = (
                paper.PASCALS * run.scores["prior_rmse"].mean()
            )
    return scores


def narrow_start(seed):
    """Run the sphere without inflation, from distributions that cannot collapse the ensemble."""
    reduction = xda.CorrelationErrorReduction(f"{2 * 6371 * 0.4} km", initial=0.05)
    setup = paper.sphere_setup(60, 40, seed)
    run = xda.twin_experiment(**setup, localization=reduction, inflation=None)
    return {"initial=0.05, not inflated": paper.PASCALS * run.scores["prior_rmse"].mean()}


if __name__ == "__main__":
    show_all("The sphere: prior error of surface pressure (Pa)", errors := over_seeds(sphere))
    for name in errors.columns[2:]:
        show(f"gain (%): {name}", gain(errors[name], errors[f"taper,{name.split(',')[1]}"]))
    show_all("The same from a narrow start", narrow := over_seeds(narrow_start))
    show("its gain (%)", gain(narrow.iloc[:, 0], errors["taper, not inflated"]))
    show_all("The linear model: prior error", over_seeds(linear))
    show_all("The same with 5 members, by the literal rule", over_seeds(literal_rule))
    show_all("Lorenz-96: prior error", errors := over_seeds(lorenz))
    for case in "abc":
        show(f"{case}: gain (%)", gain(errors[f"{case}: reduction"], errors[f"{case}: taper"]))

"""Predict withheld points of real records, beside linear interpolation, celerite2 and GPBoost."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, signal

import xspectral
from benchmarks.records import RECORDS

MOST_POINTS = 2000  # GPBoost's time sets this.
FOLDS = 2
RUN = 10
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])


def plain(record):
    """Return the first points, in order, with the mean step and the standard deviation as units."""
    (dim,) = record.dims
    record = record.dropna(dim).sortby(dim)[:MOST_POINTS]
    x = (record[dim] - record[dim][0]).values.astype(float)
    return x * (len(x) - 1) / x[-1], ((record - record.mean()) / record.std()).values


def withhold(count, fold):
    """Return masks of a tenth of the points in runs, and of another tenth singly."""
    rng, index = np.random.default_rng([count, fold]), np.arange(count)
    inner = (index >= RUN) & (index < count - RUN)
    runs = inner & (index // RUN % 10 == 5 * fold + 1)
    singles = inner & ~runs & (rng.random(count) < 1 / 9)
    return singles, runs


def linear(x, y, at):
    return np.interp(at, x, y)


def celerite(x, y, at):
    """Fit four kernels by maximum likelihood, and predict with the one of least BIC."""
    from celerite2 import GaussianProcess, driver, terms

    omega = 2 * np.pi * np.arange(4, len(x)) / (2 * len(x))
    whitened = signal.lombscargle(x[1:], np.diff(y), omega) / omega
    period = 2 * np.pi / omega[whitened.argmax()]

    def rough(sigma, length):
        return terms.RealTerm(a=sigma**2, c=1 / length)

    def smooth(sigma, length):
        return terms.Matern32Term(sigma=sigma, rho=length)

    def cycle(sigma, period, quality):
        return terms.SHOTerm(sigma=sigma, rho=period, Q=quality)

    kernels = [
        (rough, [1, 10]),
        (smooth, [1, 10]),
        (lambda *p: rough(*p[:2]) + smooth(*p[2:]), [0.3, 3, 1, 30]),
        (lambda *p: rough(*p[:2]) + cycle(*p[2:]), [0.7, 10, 0.7, period, 5]),
    ]

    def fit(kernel, start):
        def process(logs):
            noise, *shape = np.exp(logs)
            return GaussianProcess(kernel(*shape), t=x, yerr=noise, mean=y.mean())

        def cost(logs):
            try:
                return -process(logs).log_likelihood(y)
            except driver.LinAlgError:
                return 1e12

        logs = np.log([0.1, *start])
        best = optimize.minimize(cost, logs, bounds=[(-10, 10)] * len(logs))
        return 2 * best.fun + len(logs) * np.log(len(x)), process(best.x)

    return min((fit(*each) for each in kernels), key=lambda pair: pair[0])[1].predict(y, t=at)


def gpboost(x, y, at):
    """Fit Matérn models of three smoothnesses by Vecchia's likelihood, and use the best."""
    import gpboost

    options = {"cov_function": "matern", "gp_approx": "vecchia", "num_neighbors": 20}
    models = [
        gpboost.GPModel(gp_coords=x[:, None], cov_fct_shape=shape, **options)
        for shape in (0.5, 1.5, 2.5)
    ]
    for model in models:
        model.fit(y=y - y.mean())
    best = min(models, key=lambda model: model.get_current_neg_log_likelihood())
    return y.mean() + best.predict(gp_coords_pred=at[:, None])["mu"]


PEERS = {"linear": linear, "celerite2": celerite, "GPBoost": gpboost}


def roughness(x, y, at):
    """Return the mean size of the 20 steps about each target. No withheld value enters it."""
    steps = pd.Series(np.abs(np.diff(y))).rolling(20, center=True, min_periods=1).mean()
    return np.interp(at, (x[1:] + x[:-1]) / 2, steps)


def one_fold(x, y, fold):
    """Return a row for each withheld point."""
    singles, runs = withhold(len(x), fold)
    out = singles | runs
    known, truth = (x[~out], y[~out], x[out]), y[out]
    rows = {"run": runs[out], "roughness": roughness(*known)}
    rows |= {name: peer(*known) - truth for name, peer in PEERS.items()}
    for name, adaptive in (("default", True), ("even", False)):
        fit = xspectral.fit_yz(xr.DataArray(y[~out], {"x": x[~out]}), adaptive=adaptive)
        kriged = fit.krige(x[out], include_nugget=True, quantile=LEVELS)
        excess = truth[:, None] - kriged["interval"].transpose("x", "quantile").values
        rows[name] = kriged["prediction"].values - truth
        rows[f"{name} loss"] = np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean(axis=1)
        rows[f"{name} 50"] = (excess[:, 2] >= 0) & (excess[:, -3] <= 0)
        rows[f"{name} 95"] = (excess[:, 0] >= 0) & (excess[:, -1] <= 0)
    return pd.DataFrame(rows)


@cache
def results(name):
    x, y = plain(RECORDS[name]())
    return pd.concat(one_fold(x, y, fold) for fold in range(FOLDS))


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def prediction():
    """Our error over each peer's: the RMSE for single points and for runs, and the MAE for both."""
    table = {}
    for name in RECORDS:
        errors = results(name)[["default", *PEERS]]
        run = results(name)["run"]
        sizes = {
            "singles": (errors[~run] ** 2).mean() ** 0.5,
            "runs": (errors[run] ** 2).mean() ** 0.5,
            "MAE": errors.abs().mean(),
        }
        table[name] = {(p, k): e["default"] / e[p] for p in PEERS for k, e in sizes.items()}
    table = pd.DataFrame(table).T
    means = geometric_mean(table), geometric_mean(table.drop("Wind, with a gross error"))
    table.loc["Geometric mean"], table.loc["Without the wind"] = means
    return table.round(2)


def intervals():
    """The pinball loss over that of adaptive=False, and the coverage of both by thirds."""
    table = {}
    for name in RECORDS:
        rows = results(name)
        rank = rows["roughness"].rank(pct=True)
        thirds = {"quiet": rows[rank <= 1 / 3], "rough": rows[rank > 2 / 3]}
        table[name] = {("loss", ""): rows["default loss"].mean() / rows["even loss"].mean()}
        table[name]["default 95", "all"] = rows["default 95"].mean()
        for column in ("default 50", "default 95", "even 50", "even 95"):
            table[name] |= {(column, k): third[column].mean() for k, third in thirds.items()}
    table = pd.DataFrame(table).T
    summary = table.mean()
    summary["loss", ""] = geometric_mean(table["loss", ""])
    table.loc["Mean, geometric for the loss"] = summary
    return table.round(2)

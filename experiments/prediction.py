"""Held-out squared error of four estimators, over 100 random 80/20 splits of three data sets."""

import warnings
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jbridge
from experiments import common, datasets
from experiments.common import Results, Settings

DATASETS = {"boston_x2": "Boston", "ozone_x2": "Ozone", "nir": "NIR"}
METHODS = ("Least squares", "Classical", "Bayes, α = ½", "Bayes, α free")


def split(X: Any, y: Any, order: Any) -> tuple[Any, Any, Any, Any]:
    """Training X and y, then test X and y, all centred and scaled by the training rows alone."""
    size = round(0.8 * len(order))
    X, y = X[order], y[order]
    X, y = (X - X[:size].mean(axis=0)) / X[:size].std(axis=0), y - y[:size].mean()
    return X[:size], y[:size], X[size:], y[size:]


def compare(name: str, settings: Settings) -> Results:
    X, y = datasets.load(name, settings.data_dir)
    num_splits, num_samples, num_warmup = (2, 50, 50) if settings.quick else (100, 2000, 500)
    random = np.random.default_rng(0)
    orders = np.array([random.permutation(len(y)) for _ in range(num_splits)])
    # With p > n, as on NIR, Jeffreys' prior would make the posterior improper.
    sigma2 = jbridge.InverseGamma(1, 1) if X.shape[1] >= 0.8 * len(y) else None

    def point_estimates(order: np.ndarray) -> tuple[float, float, bool, bool]:
        X_train, y_train, X_test, y_test = split(X, y, order)
        least_squares = np.linalg.lstsq(X_train, y_train)[0]  # of minimum norm if p > n
        estimate = jbridge.classical(X_train, y_train, num_starts=1)
        predictions = np.array([X_test @ least_squares, estimate.predict(X_test)])
        is_at_edge = estimate.nu == estimate.path["nu"][0]
        return *((y_test - predictions) ** 2).sum(axis=1), is_at_edge, not estimate.converged

    def posterior_means(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        X_all, y_all, order = map(jax.numpy.asarray, (X, y, orders))
        X_train, y_train, X_test, y_test = split(X_all, y_all, order[index])
        runs = [
            jbridge.sample(
                jax.random.key(index),
                jbridge.linear_model(X_train, y_train, alpha=alpha, sigma2=sigma2),
                "stable",
                num_chains=1,
                num_samples=num_samples,
                num_warmup=num_warmup,
                keep="moments",
            )
            for alpha in (0.5, jbridge.Beta(1, 1))
        ]
        errors = [((y_test - X_test @ run.moments.mean["beta"][0]) ** 2).sum() for run in runs]
        return errors, runs[0].info.failure.any() | runs[1].info.failure.any()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "GCV is least|EM did not converge")  # counted instead
        table = np.array(common.map_threads(point_estimates, orders, f"{name}, classical"))
    bayes, failed = common.map_study(posterior_means, np.arange(num_splits), 1, f"{name}, Bayes")
    if failed.any():
        raise RuntimeError(f"A sweep failed on splits {np.flatnonzero(failed)} of {name}.")
    return {"errors": np.column_stack([table[:, :2], *bayes]), "troubles": table[:, 2:].sum(axis=0)}


def compute(settings: Settings) -> Results:
    names = {"diabetes": "Diabetes"} if settings.quick else DATASETS
    parts = [compare(name, settings) for name in names]
    results = {field: np.array([part[field] for part in parts]) for field in parts[0]}
    return results | {"titles": np.array(list(names.values()))}


def tabulate(results: Results) -> str:
    rows, notes = [], []
    for title, errors, (at_edge, unconverged) in zip(
        results["titles"], results["errors"], results["troubles"], strict=True
    ):
        losses = [f"{n} of {len(errors)}" for n in (errors[:, 2:3] < errors).sum(axis=0)]
        rows += [
            (title, "mean", *errors.mean(axis=0)),
            ("", "median", *np.median(errors, axis=0)),
            ("", "splits lost to Bayes, α = ½", *losses[:2], "", losses[3]),
        ]
        notes.append(
            f"- {title}: GCV chose its smallest ν on {at_edge:.0f} splits, and EM did not "
            f"converge on {unconverged:.0f}.\n"
        )
    return common.markdown_table(("Test SSE", "", *METHODS), rows) + "\n" + "".join(notes)


def draw(results: Results) -> Figure:
    figure, axes = common.new_figure(1, len(results["titles"]), height=3.6)
    labels = [method.replace(" ", "\n", 1) for method in METHODS]
    for panel, title, errors in zip(axes, results["titles"], results["errors"], strict=True):
        common.log_boxplot(panel, errors, labels)
        panel.set_title(title)
    axes[0].set_ylabel("sum of squared errors on the test rows")
    return figure

"""The paper's Table 1: the error in estimating β, on 250 simulated data sets for each α."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jbridge
from experiments import common
from experiments.common import Results, Settings

PRINTED = {0.5: (2254, 1611, 99), 0.7: (1994, 406, 225), 0.9: (551, 144, 85)}
METHODS = ("Least squares", "Classical", "Bayes")
NUM_DATASETS, NUM_COLUMNS, NUM_FACTORS, BATCH_SIZE = 250, 100, 10, 5
NUM_CHAINS, NUM_SAMPLES, NUM_WARMUP = 2, 1500, 500
CANDIDATES = np.geomspace(1e-4, 1e2, 25)  # for ν; the truth is 1


def simulate(key: Array, alpha: float, p: int = NUM_COLUMNS) -> tuple[Array, Array, Array]:
    """X with p + 1 rows of covariance BB′ + I, y, and the true β, with σ = τ = 1."""
    beta_key, loading_key, row_key = jax.random.split(key, 3)
    beta = jbridge.random.exponential_power(beta_key, alpha, (p,))
    loadings = jax.random.normal(loading_key, (NUM_FACTORS, p))
    normals = jax.random.normal(row_key, (p + 1, NUM_FACTORS + p + 1))
    X = normals[:, :NUM_FACTORS] @ loadings + normals[:, NUM_FACTORS:-1]
    return X, X @ beta + normals[:, -1], beta


def bayes(key: Array, X: Array, y: Array, alpha: float) -> tuple[Array, dict[str, Array]]:
    """The posterior mean, and how far two chains from different starts disagree."""
    run = jbridge.sample(
        key,
        jbridge.linear_model(X, y, alpha=alpha),
        "stable",
        num_chains=NUM_CHAINS,
        num_samples=NUM_SAMPLES,
        num_warmup=NUM_WARMUP,
        keep="moments",
    )
    means, within = run.moments.mean["beta"], run.moments.variance["beta"].mean(axis=0)
    between = means.var(axis=0, ddof=1)
    return means.mean(axis=0), {
        "rhat": jnp.sqrt(1 - 1 / NUM_SAMPLES + between / within).max(),
        "monte_carlo_error": between.sum() / NUM_CHAINS,
        "failed": run.info.failure.any(),
    }


def classical(
    key: Array, X: Array, y: Array, alpha: float, least_squares: Array
) -> tuple[Array, dict[str, Array]]:
    """GCV over runs from least squares; then, at its ν, the best of that and two random starts."""
    path = jax.lax.map(
        lambda nu: jbridge.classical_em(X, y, nu, alpha, init=least_squares), CANDIDATES
    )
    nu = jnp.asarray(CANDIDATES)[jnp.argmin(path.gcv)]
    random_starts = jbridge.random.exponential_power(key, alpha, (2, X.shape[1]))
    runs = jax.lax.map(
        lambda start: jbridge.classical_em(X, y, nu, alpha, init=start),
        jnp.vstack([least_squares, random_starts]),
    )
    best = runs.beta[jnp.argmin(runs.objective)]
    return best, {
        "starts_disagree": abs(runs.beta - best).max() > 1e-3 * abs(best).max(),
        "unconverged": ~(path.converged.all() & runs.converged.all()),
        "at_edge": (nu == CANDIDATES[0]) | (nu == CANDIDATES[-1]),
    }


def study(key: Array, alpha: float, p: int) -> dict[str, Array]:
    data_key, classical_key, bayes_key = jax.random.split(key, 3)
    X, y, beta = simulate(data_key, alpha, p)
    # One at a time: jaxlib can deadlock if several threads each hand LAPACK a batch.
    least_squares = jax.custom_batching.sequential_vmap(jnp.linalg.lstsq)(X, y)[0]
    mode, about_mode = classical(classical_key, X, y, alpha, least_squares)
    mean, about_mean = bayes(bayes_key, X, y, alpha)
    errors = ((jnp.stack([least_squares, mode, mean]) - beta) ** 2).sum(axis=1)
    return {"errors": errors, **about_mode, **about_mean}


def compute(settings: Settings) -> Results:
    alphas, count, p = ([0.5], 2, 12) if settings.quick else ([*PRINTED], NUM_DATASETS, NUM_COLUMNS)
    keys = jax.random.split(jax.random.key(0), (len(alphas), count))
    parts = [
        common.map_study(functools.partial(study, alpha=a, p=p), row, BATCH_SIZE, f"α = {a}")
        for a, row in zip(alphas, keys, strict=True)
    ]
    results = {field: np.array([part[field] for part in parts]) for field in parts[0]}
    if results["failed"].any():
        raise RuntimeError(
            f"A sweep failed on data sets {np.argwhere(results['failed']).tolist()}."
        )
    return results | {"alpha": np.array(alphas)}


def tabulate(results: Results) -> str:
    rows = []
    for alpha, errors in zip(results["alpha"], results["errors"], strict=True):
        standard_errors = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
        means = [
            f"{m:,.1f} ± {s:,.1f}"
            for m, s in zip(errors.mean(axis=0), standard_errors, strict=True)
        ]
        losses = (errors[:, 2:] < errors[:, :2]).mean(axis=0)
        rows += [
            (f"α = {alpha}", "the paper's mean", *PRINTED[alpha]),
            ("", "mean ± standard error", *means),
            ("", "median", *np.median(errors, axis=0)),
            ("", "data sets lost to Bayes", *(f"{x:.0%}" for x in losses), ""),
        ]
    shares = {
        "EM's three starts end at different minima": results["starts_disagree"],
        "Some run of EM does not converge": results["unconverged"],
        "GCV chooses an end of its grid": results["at_edge"],
        "The two chains disagree (some R-hat above 1.1)": results["rhat"] > 1.1,
    }
    checks = [(name, *(f"{x:.1%}" for x in flags.mean(axis=1))) for name, flags in shares.items()]
    noise = results["monte_carlo_error"].sum(axis=1) / results["errors"][..., 2].sum(axis=1)
    checks.append(("Monte Carlo share of the Bayes error", *(f"{x:.1%}" for x in noise)))
    return "\n".join(
        [
            common.markdown_table(("SSE in β", "", *METHODS), rows),
            common.markdown_table(("", *(f"α = {a}" for a in results["alpha"])), checks),
        ]
    )


def draw(results: Results) -> Figure:
    figure, axes = common.new_figure(1, len(results["alpha"]), height=3.6, sharey=True)
    for panel, alpha, errors in zip(axes, results["alpha"], results["errors"], strict=True):
        common.log_boxplot(panel, errors, METHODS)
        panel.plot([1, 2, 3], PRINTED[alpha], "D", color=common.ORANGE, label="the paper's mean")
        panel.plot([1, 2, 3], errors.mean(axis=0), "o", color=common.BLUE, label="our mean")
        panel.set_title(f"α = {alpha}")
    axes[0].set_ylabel("sum of squared errors in β")
    axes[-1].legend(frameon=False)
    return figure

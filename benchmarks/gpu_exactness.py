"""Posteriors that are known without jbridge, for `benchmarks.gpu` to check a device against."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jbridge
from benchmarks.gpu_runner import FAILED, OK, UNDECIDED, WRONG, Case, Row
from experiments.datasets import load
from tests import references, two_coefficients
from tests.monte_carlo import cusp_grid, grid_moments, mean_and_sd, z_limit

HEADER = ("Posterior", "Against", "Type", "Chains", "Status", "z / limit", "Limit in sds")
Sample = Callable[..., dict[str, np.ndarray]]


def judge(draws: np.ndarray, mean: Any, sd: Any) -> Row:
    """Every mean and sd against the truth, and the largest error that could have passed."""
    if not np.isfinite(draws).all():
        return Row(WRONG)
    estimate, error = mean_and_sd(draws)
    limit = z_limit(error.size)
    score = float(abs((estimate - np.array([mean, sd])) / error).max() / limit)
    resolution = float((error / sd).max())
    status = WRONG if not score < 1 else OK if resolution < 0.1 else UNDECIDED
    return Row(status, [score, limit * resolution])


def _judge_two(draws: dict[str, np.ndarray], moments: dict[str, Any]) -> Row:
    first, second = np.moveaxis(np.arcsinh(draws["beta"]), -1, 0)
    ours = {"first": first, "second": second, "nu": np.log(draws["nu"])}
    if "precision" in moments:
        ours["precision"] = -np.log(draws["sigma2"])
    return judge(np.stack([ours[x] for x in moments], axis=-1), *np.transpose([*moments.values()]))


def gaussian(sample: Sample, dtype: str) -> Row:
    X, y, nu = two_coefficients.X, two_coefficients.Y, two_coefficients.NU
    noise = two_coefficients.NOISE
    model = jbridge.linear_model(X.astype(dtype), y.astype(dtype), nu=nu, sigma2=noise)
    exact = two_coefficients.exact_moments(
        X, lambda eta: ((y - eta) ** 2).sum(axis=-1) / 2, len(y) / 2, 0.5
    )
    return _judge_two(sample(model), exact)


def logistic(sample: Sample, dtype: str) -> Row:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2)) + rng.normal(size=(40, 1))
    y = 1.0 * (rng.logistic(size=40) < X[:, 0])
    model = jbridge.logistic_model(X.astype(dtype), y.astype(dtype), nu=two_coefficients.NU)
    exact = two_coefficients.exact_moments(
        X, lambda eta: np.logaddexp(0, (1 - 2 * y) * eta).sum(axis=-1), None, 0.5
    )
    return _judge_two(sample(model), exact)


def _by_blocks(sample: Sample, X: np.ndarray, y: np.ndarray, **prior: float) -> np.ndarray:
    model = jbridge.linear_model(X.astype(np.int8), y, sigma2=1.0, solver="wide", **prior)
    return sample(model, jbridge.sweep(jbridge.moves.Blocks()))["beta"]


def ridge(sample: Sample, dtype: str) -> Row:
    """Every column is correlated with every other, so each block depends on those before it."""
    rng, tau = np.random.default_rng(0), 0.15
    X = rng.binomial(2, 0.4, (100, 301)) - 1
    y = X @ rng.normal(0, 0.1, 301) + rng.normal(size=100)
    covariance = np.linalg.inv(X.T @ X + 2 / tau**2 * np.eye(301))
    draws = _by_blocks(sample, X, y.astype(dtype), alpha=2, tau=tau)
    return judge(draws, covariance @ X.T @ y, np.sqrt(covariance.diagonal()))


def lasso(sample: Sample, dtype: str) -> Row:
    """Each pair of columns has rows of its own, so its posterior is a double integral."""
    rng, pairs, tau, axis = np.random.default_rng(0), 50, 0.5, cusp_grid(8, 401)
    parts, responses = rng.binomial(2, 0.5, (pairs, 4, 2)), rng.normal(0, 1.5, (pairs, 4))

    def log_density(X: np.ndarray, y: np.ndarray, *two: np.ndarray) -> np.ndarray:
        beta = np.stack(two, axis=-1)
        return -((y - beta @ X.T) ** 2).sum(axis=-1) / 2 - abs(beta).sum(axis=-1) / tau

    exact = [
        grid_moments(functools.partial(log_density, X, y), axis, axis)
        for X, y in zip(parts, responses, strict=True)
    ]
    order = rng.permutation(2 * pairs)  # so that most pairs span two blocks
    X = np.einsum("ab,anp->anbp", np.eye(pairs), parts).reshape(4 * pairs, -1)[:, order]
    draws = _by_blocks(sample, X, responses.ravel().astype(dtype), alpha=1, tau=tau)
    return judge(draws, *np.hstack(exact)[:, order])


def diabetes(sample: Sample, dtype: str) -> Row:
    name = "diabetes_alpha_0.5"
    draws = sample(references.build_model(name, *(x.astype(dtype) for x in load("diabetes"))))
    scores = references.z_scores(name, draws)
    score = float(abs(scores).max() / z_limit(scores.size))
    return Row(OK if score < 1 else WRONG, [score])


def _steps(check: Callable[[Sample, str], Row], dtype: str, num_chains: int) -> Iterator[Row]:
    def sample(model: jbridge.Model, sampler: Any = "auto") -> dict[str, np.ndarray]:
        lengths = {"num_chains": num_chains, "num_warmup": 300, "num_samples": 300}
        draws = jbridge.sample(jax.random.key(0), model, sampler, **lengths).draws
        if draws["beta"].dtype != dtype:
            raise TypeError(f"The draws are {draws['beta'].dtype}, not {dtype}.")
        return {name: np.asarray(x, float) for name, x in draws.items()}

    jax.config.update("jax_enable_x64", dtype == "float64")
    try:
        yield check(sample, dtype)
    except jbridge.SamplingError as error:
        print(error, flush=True)
        yield Row(FAILED)


def cases(is_small: bool) -> Iterator[Case]:
    checks = [  # the chains are a multiple of the 40 batches that give the standard errors
        (gaussian, "Gaussian", "quadrature", 4000),
        (logistic, "logistic", "quadrature", 1000),
        (lasso, "`Blocks` on int8, α = 1", "quadrature", 200),
        (ridge, "`Blocks` on int8, α = 2", "its closed form", 200),
    ]
    if importlib.util.find_spec("sklearn"):
        checks.append((diabetes, "diabetes", "the reference", 1000))
    for check, name, source, count in checks:
        count = 40 if is_small else count
        for dtype in ("float64", "float32"):
            yield Case((name, source, dtype, count), functools.partial(_steps, check, dtype, count))

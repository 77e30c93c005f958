"""Calibrated intervals for quantile regression (Yang, Wang and He, 2016)."""

import dataclasses

import numpy as np

from jbridge._src.runs.problem import Problem


def adjust(problem: Problem, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws, with the coefficients mapped linearly to have the sandwich covariance.

    If Σ is the posterior covariance, that is q(1 − q) Σ X′WX Σ / s². The means are unchanged.
    """
    family = problem.present_family()
    if not family.gives("score_variance"):
        raise ValueError(f'The sandwich adjustment is for family="quantile", not "{family.name}".')
    # The adjustment commutes with linear maps, so a factor's differences serve for its levels.
    scaling = dataclasses.replace(problem.scaling, factors=())
    problem = dataclasses.replace(problem, data=problem.data.present, scaling=scaling)
    scaled = problem.scale(draws)
    theta = scaled["beta"]
    if problem.intercept:
        theta = np.concatenate([theta, scaled["intercept"][..., None]], axis=-1)
    mean = theta.mean(axis=(0, 1))
    centred = (theta - mean).reshape(-1, len(mean))
    num_rows = len(problem.data.y)
    if min(num_rows, len(centred) // 10) <= len(mean):
        raise ValueError(
            f"The sandwich adjustment needs more rows than the {len(mean)} coefficients, and ten "
            f"times as many draws, but there are {num_rows} rows and {len(centred)} draws."
        )

    # With z = L⁻¹(θ − mean) white, Σ C z has the covariance wanted, where CC′ is the filling.
    covariance = centred.T @ centred / (len(centred) - 1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), centred.T)
    typical = {each.name: scaled[each.name].mean(axis=(0, 1)) for each in family.parameters()}
    filling = family.score_variance(typical) * _gram(problem)
    values, vectors = np.linalg.eigh(filling)
    root = vectors * np.sqrt(abs(values))
    theta = mean + (covariance @ root @ white).T.reshape(theta.shape)

    size = scaled["beta"].shape[-1]
    beta, intercept = problem.scaling.unscale(
        theta[..., :size].copy(), theta[..., size:].sum(axis=-1)
    )
    return draws | {"beta": beta, "intercept": intercept}


def _gram(problem: Problem) -> np.ndarray:
    """X′WX for the scaled design and its intercept, without making a sparse X dense."""
    X, weights = problem.scaling.design(problem.data.X), problem.data.weights
    if isinstance(X, np.ndarray):
        gram, sums = X.T @ (weights[:, None] * X), weights @ X
    else:
        raw_sums = weights @ X.matrix
        sums = raw_sums - weights.sum() * X.centre
        gram = (X.matrix.T @ X.matrix.multiply(weights[:, None])).toarray()
        gram = (gram - np.outer(raw_sums, X.centre) - np.outer(X.centre, sums)) / np.outer(
            X.scale, X.scale
        )
        sums = sums / X.scale
    return np.block([[gram, sums[:, None]], [sums, weights.sum()]]) if problem.intercept else gram

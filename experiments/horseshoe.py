"""A Gibbs sampler for the horseshoe on an orthogonal design, to compare the bridge with.

The model is βⱼ ~ Normal(0, τ²λⱼ²), with standard half-Cauchy priors on τ and each λⱼ, and
Jeffreys' prior on σ². It is built to be fair: the λⱼ are the library's exact draws, and there are
two updates of τ, the usual one given β, and a stronger one with β integrated out.
"""

import jax
import numpy as np

import jbridge

_METROPOLIS_STEPS = 5


def sample(
    seed: int,
    X: np.ndarray,
    y: np.ndarray,
    num_sweeps: int,
    *,
    collapsed: bool,
    watched: slice = np.s_[:],
) -> dict[str, np.ndarray]:
    """One chain from τ = 1 and least squares: `tau`, and the `watched` `beta` and `local` λ."""
    random, (n, p) = np.random.default_rng(seed), X.shape
    squared_norms = (X * X).sum(axis=0)
    estimate = y @ X / squared_norms
    least_rss = ((y - X @ estimate) ** 2).sum()

    beta, tau2 = estimate, 1.0
    shapes = {"tau": (), "beta": beta[watched].shape, "local": beta[watched].shape}
    draws = {name: np.empty((num_sweeps, *shape)) for name, shape in shapes.items()}
    for sweep in range(num_sweeps):
        rss = least_rss + squared_norms @ (beta - estimate) ** 2
        noise = rss / random.chisquare(n) / squared_norms  # the variance of each estimate
        with jax.enable_x64(True):
            local2 = np.asarray(_draw_local(seed, sweep, beta, np.sqrt(tau2)))
        if collapsed:
            tau2 = _update_global_collapsed(random, tau2, local2, estimate, noise)
        else:
            tau2 = _update_global(random, tau2, (beta**2 / local2).sum(), p)
        kept = tau2 * local2 / (tau2 * local2 + noise)
        beta = kept * estimate + np.sqrt(kept * noise) * random.standard_normal(p)
        draws["tau"][sweep], draws["beta"][sweep] = np.sqrt(tau2), beta[watched]
        draws["local"][sweep] = np.sqrt(local2[watched])
    return draws


@jax.jit
def _draw_local(seed: int, sweep: int, beta: np.ndarray, tau: float) -> jax.Array:
    """Each λ², exactly."""
    key = jax.random.fold_in(jax.random.key(seed), sweep)
    precision = jbridge.updates.draw_prior_precision(key, jbridge.priors.Horseshoe(tau), beta, {})
    return 1 / (precision * tau**2)


def _update_global(random: np.random.Generator, tau2: float, total: float, p: int) -> float:
    """Given β. A half-Cauchy is a gamma mixture of gammas in 1/τ², so both draws are exact."""
    mixing = random.exponential() / (1 + 1 / tau2)
    return (mixing + total / 2) / random.gamma((p + 1) / 2)


def _update_global_collapsed(
    random: np.random.Generator,
    tau2: float,
    local2: np.ndarray,
    estimate: np.ndarray,
    noise: np.ndarray,
) -> float:
    """Metropolis steps on log τ² with β integrated out, which must be drawn afresh next."""

    def log_density(tau2: float) -> float:
        variance = tau2 * local2 + noise
        log_prior = np.log(tau2) / 2 - np.log1p(tau2)
        return log_prior - (np.log(variance) + estimate**2 / variance).sum() / 2

    height = log_density(tau2)
    for step in random.normal(0, 8 / np.sqrt(len(local2)), _METROPOLIS_STEPS):
        proposed = log_density(tau2 * np.exp(step))
        if proposed - height > -random.exponential():
            tau2, height = tau2 * np.exp(step), proposed
    return tau2

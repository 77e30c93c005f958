"""The prior distributions that a model's keywords accept. Their parameters may be traced."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy

from jbridge._src.xla.pytree import pytree


@pytree
class Gamma:
    """Density proportional to x^(shape − 1) exp(−rate x). A prior for `nu`."""

    shape: Any
    rate: Any


@pytree
class InverseGamma:
    """Density proportional to x^(−shape − 1) exp(−scale / x). A prior for `sigma2` or `scale`.

    `InverseGamma(0, 0)` is Jeffreys' prior.
    """

    shape: Any
    scale: Any


@pytree
class Beta:
    """Density proportional to x^(a − 1) (1 − x)^(b − 1) on (0, 1). A prior for `alpha`."""

    a: Any
    b: Any


@pytree
class LogUniform:
    """Density proportional to 1/x on (low, high). A prior for `alpha`, within (0, 2]."""

    low: Any
    high: Any


@pytree
class R2:
    """A prior for `nu`, under which the share of variance explained is Beta(a, b).

    That share is s / (s + σ²), where s = p τ² Γ(3/α) / Γ(1/α) sums the prior variances of the p
    shrunk coefficients, and σ² is the noise's variance, or a nominal one such as π²/3 for a logit.
    On standardised columns it means the same at every α and p.
    """

    a: Any
    b: Any


@pytree
class TypicalR2(R2):
    """`R2`, where s leaves out tails that few of p coefficients reach. It suits a learnt `alpha`.

    At a small α most of the prior variance lies in those tails. `R2` then expects almost no signal,
    and so rules that α out. With p in the thousands, the two are the same above an α of ¼.
    """


@pytree
class HalfCauchy:
    """Density proportional to 1 / (1 + (x / scale)²) for x > 0. A prior for a horseshoe's `tau`."""

    scale: Any


@pytree
class Normal:
    """Mean `loc` and standard deviation `scale`. A prior for the intercept or unshrunk columns."""

    loc: Any
    scale: Any


@pytree
class Flat:
    """Constant density. A prior for the intercept or unshrunk columns."""


@pytree
class LogFlatGaps:
    """A prior for `cutpoints`, with a factor of 1 / (gap + 0.001) for each pair of neighbours.

    A flat prior adds a row to every grade, and so inflates β if grades have few rows. This adds
    none. With a `scale`, the first and last cutpoints are also Normal(0, scale).
    """

    scale: Any = None


DISTRIBUTIONS = (
    *(Beta, Flat, Gamma, HalfCauchy, InverseGamma),
    *(LogFlatGaps, LogUniform, Normal, R2, TypicalR2),
)
LEAST_GAP = 1e-3  # below which that prior is flat, so that a grade with no rows is proper


def gamma_log_density(prior: Gamma, x: Array) -> Array:
    constant = xlogy(prior.shape, prior.rate) - gammaln(prior.shape)
    return jnp.where(x > 0, constant + xlogy(prior.shape - 1, x) - prior.rate * x, -math.inf)


def half_cauchy_log_density(prior: HalfCauchy, x: Array) -> Array:
    inside = -jnp.log(math.pi / 2 * prior.scale) - jnp.log1p((x / prior.scale) ** 2)
    return jnp.where(x > 0, inside, -math.inf)


def inverse_gamma_log_density(prior: InverseGamma, x: Array) -> Array:
    is_proper = (prior.shape > 0) & (prior.scale > 0)
    constant = jnp.where(is_proper, xlogy(prior.shape, prior.scale) - gammaln(prior.shape), 0)
    return jnp.where(x > 0, constant - (prior.shape + 1) * jnp.log(x) - prior.scale / x, -math.inf)


def log_gamma_integral(shape: Array, rate: Array, power: Any, slope: Array) -> Array:
    """log E[x^power exp(−slope x)] for x ~ Gamma(shape, rate), unnormalised if that is improper."""
    constant = jnp.where((shape > 0) & (rate > 0), xlogy(shape, rate) - gammaln(shape), 0)
    return constant + gammaln(shape + power) - (shape + power) * jnp.log(rate + slope)


def log_uniform_log_density(prior: LogUniform, x: Array) -> Array:
    inside = -jnp.log(x * jnp.log(prior.high / prior.low))
    return jnp.where((x > prior.low) & (x < prior.high), inside, -math.inf)


def beta_log_density(prior: Beta, x: Array) -> Array:
    inside = xlogy(prior.a - 1, x) + xlog1py(prior.b - 1, -x) - betaln(prior.a, prior.b)
    return jnp.where((x > 0) & (x < 1), inside, -math.inf)

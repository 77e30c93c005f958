"""Shorthand for `jbridge.model` with one family. Each takes all its keywords."""

from typing import Any

from jax.typing import ArrayLike

from jbridge._src.builders.assembly import model
from jbridge._src.core.distributions import InverseGamma
from jbridge._src.model.model import Model

Noise = ArrayLike | InverseGamma | None


def linear_model(X: Any, y: Any, *, sigma2: Noise = None, **options: Any) -> Model:
    """`jbridge.model` with `families.Gaussian(sigma2)`: y ~ Normal(Xβ, σ²).

    Example:
        >>> model = jbridge.linear_model([[1.0]], [3.0], alpha=0.5, tau=1.0, sigma2=1.0)
        >>> run = jbridge.sample(jax.random.key(0), model, num_samples=20_000)
        >>> print(f"{run.draws['beta'].mean():.1f}")
        2.7
    """
    return model(X, y, "gaussian", sigma2=sigma2, **options)


def logistic_model(X: Any, y: Any, *, trials: ArrayLike | None = None, **options: Any) -> Model:
    """`jbridge.model` with `families.Logistic()`: y ~ Binomial(trials, sigmoid(Xβ)).

    Example:
        >>> model = jbridge.logistic_model([[1.0], [-1.0]], [18, 3], trials=20)
        >>> run = jbridge.sample(jax.random.key(0), model)
        >>> print(f"{run.draws['beta'].mean():.0f}")
        2
    """
    return model(X, y, "logistic", trials=trials, **options)


def quantile_model(
    X: Any, y: Any, quantile: ArrayLike, *, scale: Noise = None, **options: Any
) -> Model:
    """`jbridge.model` with `families.Quantile(quantile, scale)`: Xβ is a quantile of y.

    Example:
        >>> model = jbridge.quantile_model(jnp.ones((101, 1)), jnp.linspace(0, 10, 101), 0.9)
        >>> run = jbridge.sample(jax.random.key(0), model)
        >>> print(f"{run.draws['beta'].mean():.0f}")
        9
    """
    return model(X, y, "quantile", quantile=quantile, scale=scale, **options)


def exponential_power_model(
    X: Any, y: Any, power: ArrayLike, *, scale: Noise = None, **options: Any
) -> Model:
    """`jbridge.model` with `families.ExponentialPower(power, scale)`: robust regression.

    Example:
        >>> y = jnp.linspace(4, 6, 100).at[0].set(100.0)  # one outlier
        >>> model = jbridge.exponential_power_model(jnp.ones((100, 1)), y, power=1)
        >>> print(f"{jbridge.sample(jax.random.key(0), model).draws['beta'].mean():.0f}")
        5
    """
    return model(X, y, "exponential_power", power=power, scale=scale, **options)

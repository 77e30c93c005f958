"""The paper's posterior at α = ½ in NumPyro, for its NUTS to sample as a peer."""

from typing import Any

import jax
import jax.numpy as jnp


def _model(X: jax.Array, y: jax.Array, family: str) -> None:
    import numpyro
    from numpyro import distributions as dist

    def flat(name: str, shape: tuple[int, ...]) -> jax.Array:
        return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))

    nu, beta = numpyro.sample("nu", dist.Gamma(2, 2)), flat("beta", X.shape[1:])
    numpyro.factor("bridge", (2 * jnp.log(nu) - nu * jnp.sqrt(abs(beta))).sum())
    eta = jnp.matmul(X, beta, precision="highest")
    if family == "gaussian":
        numpyro.sample("y", dist.Normal(eta, jnp.exp(flat("log_sigma", ()))), obs=y)
    else:
        numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)


def chain(key: jax.Array, X: Any, y: Any, family: str, num_warmup: int, num_samples: int) -> Any:
    """One chain's draws of β. It works under `jit` and `vmap`."""
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(NUTS(_model), num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
    mcmc.run(key, X, y, family)
    return mcmc.get_samples()["beta"]

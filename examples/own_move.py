"""A move of your own: trade effect between two columns that nearly copy each other.

The data fix the sum of their coefficients, and the posterior is a ridge along their difference.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jbridge


class Trade(jbridge.Move):
    first: int
    second: int
    step_size: float = 0.1  # warm-up tunes it
    target_acceptance: float = 0.3

    def step(self, key, state, model):
        step_key, accept_key = jax.random.split(key)
        old, beta = state.position, state.position["beta"]
        amount = state.step_size[self.name] * jax.random.normal(step_key, (), beta.dtype)
        new = old | {"beta": beta.at[self.first].add(amount).at[self.second].add(-amount)}

        log_ratio = jbridge.logdensity(model, new) - jbridge.logdensity(model, old)
        chance = jnp.exp(jnp.minimum(log_ratio, 0))
        is_accepted = jax.random.uniform(accept_key) < chance
        position = jax.tree.map(lambda a, b: jnp.where(is_accepted, a, b), new, old)
        return state._replace(position=position), jbridge.Info(acceptance_rate={self.name: chance})


sampler = jbridge.sweep(*jbridge.stable.moves, Trade(0, 1), name="trading")

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4))
    X[:, 1] = X[:, 0] + 0.02 * X[:, 1]
    posterior = jbridge.fit(X, 3 * X[:, 0] + rng.standard_normal(200), sampler=sampler)
    print(posterior.summary())
    print(f"Trades accepted: {posterior.info['trade_acceptance'].mean():.0%}")

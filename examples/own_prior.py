"""A prior of your own: Student's t, with a width that is estimated.

It is a normal whose precision is a gamma variate, and stays one given the coefficient.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jbridge


class StudentPrior(jbridge.Prior):
    df: float = 3.0

    def parameters(self):
        return (jbridge.Parameter("width", support="positive"),)

    def log_prior(self, position):
        return -jnp.log1p(position["width"] ** 2)  # half-Cauchy

    def log_density(self, beta, position):
        return jax.scipy.stats.t.logpdf(beta, self.df, scale=position["width"])

    def draw_precision(self, key, beta, position):
        rate = (self.df * position["width"] ** 2 + beta**2) / 2
        return jax.random.gamma(key, (self.df + 1) / 2, beta.shape, beta.dtype) / rate


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 8))
    print(jbridge.fit(X, 3 * X[:, 0] + rng.standard_normal(200), prior=StudentPrior()).summary())

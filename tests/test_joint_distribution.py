"""The joint-distribution test of each sampler and solver, with priors drawn by NumPy and SciPy."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats

import jbridge
from jbridge import R2, Beta, Gamma, InverseGamma, Normal, updates
from tests import joint
from tests.joint import COLLINEAR

ORTHOGONAL = np.linalg.qr(COLLINEAR)[0] * [2, 0.5, 1]
WIDE = COLLINEAR.T
TRIALS, QUANTILE, POWER = 3, 0.8, 1.3


def log_normal(x):
    return -jnp.log(x) - (jnp.log(x) - 0.7) ** 2 / (2 * 0.4**2)


def double_pareto(t):
    return 4 * jnp.log1p(t)


@dataclasses.dataclass
class Case:
    sampler: str = "stable"
    family: str = "gaussian"
    X: Any = dataclasses.field(default_factory=lambda: COLLINEAR)
    solver: str = "auto"
    alpha: Any = dataclasses.field(default_factory=lambda: Beta(5, 3))
    nu: Any = dataclasses.field(default_factory=lambda: Gamma(4, 2))
    tau: Any = None
    penalty: Any = None
    slab: Any = None
    precision: Any = None
    extras: bool = False  # an intercept, an unshrunk first column and an offset

    def model(self):
        names = ("solver", "alpha", "nu", "tau", "penalty", "slab")
        options = {name: getattr(self, name) for name in names}
        if self.extras:
            options |= {"intercept": True, "intercept_prior": Normal(1, 0.6), "offset": self.offset}
            options |= {"unshrunk": [0], "unshrunk_prior": Normal(-1, 0.5)}
        X = scipy.sparse.csr_array(self.X) if self.solver == "cg" else self.X
        y, noise = np.ones(len(self.X)), InverseGamma(4, 3)
        if self.family == "logistic":
            return jbridge.logistic_model(X, y, trials=TRIALS, **options)
        if self.family == "quantile":
            return jbridge.quantile_model(X, y, QUANTILE, scale=noise, **options)
        if self.family == "power":
            return jbridge.exponential_power_model(X, y, POWER, scale=noise, **options)
        return jbridge.linear_model(X, y, sigma2=noise, precision=self.precision, **options)

    @property
    def offset(self):
        return np.linspace(-1, 1, len(self.X)) * self.extras

    def prior(self, rng, size):
        count, p, draws = size * (6 if self.slab else 1), self.X.shape[1], {}
        alpha, nu, tau = self.alpha, self.nu, self.tau
        if isinstance(alpha, Beta):
            alpha = draws["alpha"] = rng.beta(alpha.a, alpha.b, count)
        if isinstance(nu, Gamma):
            nu = draws["nu"] = rng.gamma(nu.shape, 1 / nu.rate, count)
        elif callable(nu):
            nu = draws["nu"] = rng.lognormal(0.7, 0.4, count)
        elif isinstance(nu, R2):  # with the noise, which it depends on
            draws |= self.noise(rng, count)
            odds = rng.gamma(nu.a, 1, count) / rng.gamma(nu.b, 1, count)
            unit = (p - self.extras) * stats.gennorm.var(alpha)
            nu = draws["nu"] = (odds * self.noise_variance(draws) / unit) ** (-alpha / 2)
        if callable(tau):
            tau = draws["tau"] = rng.lognormal(0.7, 0.4, count)
        if self.penalty:
            standard = rng.pareto(3, (p, count)) * rng.choice([-1, 1], (p, count))
        else:
            standard = stats.gennorm.rvs(alpha, size=(p, count), random_state=rng)
        beta = draws["beta"] = (standard * (nu ** (-1 / alpha) if tau is None else tau)).T
        slab_energy = (beta[:, self.extras :] ** 2).sum(axis=1) / (2 * (self.slab or np.inf) ** 2)
        if self.extras:
            beta[:, 0], draws["intercept"] = rng.normal(-1, 0.5, count), rng.normal(1, 0.6, count)
        if not isinstance(self.nu, R2):
            draws |= self.noise(rng, count)
        kept = np.flatnonzero(rng.exponential(size=count) > slab_energy)[:size]
        return {name: values[kept] for name, values in draws.items()}

    def noise(self, rng, count):
        if self.family == "logistic":
            return {}
        name, exponent = "sigma2" if self.family == "gaussian" else "scale", 1 / POWER
        return {name: (3 / rng.gamma(4, 1, count)) ** (exponent if self.family == "power" else 1)}

    def noise_variance(self, draws):
        if self.family in ("gaussian", "logistic"):
            return draws.get("sigma2", stats.logistic.var())
        kappa = np.sqrt(QUANTILE / (1 - QUANTILE))
        skewed = stats.laplace_asymmetric.var(kappa) / (QUANTILE * (1 - QUANTILE))
        return draws["scale"] ** 2 * (
            stats.gennorm.var(POWER) if self.family == "power" else skewed
        )

    def predictor(self, draws):
        return (
            draws["beta"] @ self.X.T + np.reshape(draws.get("intercept", 0), (-1, 1)) + self.offset
        )

    def response(self, rng, draws):
        mean = self.predictor(draws)
        if self.family == "logistic":
            return rng.binomial(TRIALS, special.expit(mean)).astype(float)
        if self.family == "gaussian":
            precision = 1 if self.precision is None else self.precision
            return rng.normal(mean, np.sqrt(draws["sigma2"][:, None] / precision))
        if self.family == "power":
            errors = stats.gennorm.rvs(POWER, size=mean.shape, random_state=rng)
        else:
            up, down = rng.exponential(size=(2, *mean.shape))
            errors = up / QUANTILE - down / (1 - QUANTILE)
        return mean + draws["scale"][:, None] * errors

    def features(self, draws, y):
        """Bounded functions of (θ, y)."""
        mean = self.predictor(draws)
        residual = y - (TRIALS * special.expit(mean) if self.family == "logistic" else mean)
        signed = [draws["beta"], residual[:, :2], *([draws["intercept"]] if self.extras else [])]
        sizes = [abs(draws["beta"]), abs(residual).mean(axis=1)]
        sizes += [draws[name] for name in sorted(draws) if name not in ("beta", "intercept")]
        if "nu" in draws:  # νΣ|β|^α / E(νΣ|β|^α), which is off as soon as β lags behind ν or α
            alpha = draws.get("alpha", self.alpha)
            sizes += [alpha * draws["nu"] * (abs(draws["beta"].T) ** alpha).mean(axis=0)]
        return np.arctan(np.column_stack([*signed, np.log(np.column_stack(sizes) + 1e-300) / 2]))


def largest_z_over_limit(case, kernel=None):
    return joint.largest_z_over_limit(case, case.model(), getattr(jbridge, case.sampler), kernel)


CASES = {
    "stable, all free": Case(),
    "triangle, all free": Case("triangle"),
    "the paper's three steps": Case("triangle", alpha=0.6, nu=None, tau=0.8, slab=2, extras=True),
    "any prior on nu": Case(X=ORTHOGONAL, nu=log_normal),
    "tau fixed, alpha free": Case("triangle", X=ORTHOGONAL, nu=None, tau=0.5),
    "nu fixed, alpha free": Case("triangle", X=WIDE, nu=2.0),
    "penalty": Case(
        "triangle", "logistic", alpha=None, nu=None, tau=log_normal, penalty=double_pareto
    ),
    "wide": Case(X=WIDE, solver="wide", alpha=0.5, extras=True),
    "logistic": Case(family="logistic", slab=1.5, extras=True),
    "logistic, wide": Case(
        family="logistic", X=WIDE, solver="wide", alpha=0.5, slab=1.5, extras=True
    ),
    "quantile, sparse": Case(family="quantile", solver="cg", extras=True),
    "exponential power": Case(family="power", extras=True),
}


@pytest.mark.parametrize("name", CASES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert largest_z_over_limit(CASES[name]) < 1


def sweep_of_updates(stale):
    def kernel(key, state, model):
        keys, old = jax.random.split(key, 4), state.position
        new, _ = updates.update_alpha(keys[0], model, old)
        new, _ = updates.update_noise(keys[1], model, new)
        precision = updates.draw_local_precision(keys[2], model, old if stale else new)
        new, info = updates.update_beta(keys[3], model, new, precision)
        return state._replace(position=new), info

    return kernel


def test_a_sweep_built_from_the_public_updates_passes():
    assert largest_z_over_limit(Case(), sweep_of_updates(stale=False)) < 1


def test_a_stale_latent_is_caught():
    assert largest_z_over_limit(Case(), sweep_of_updates(stale=True)) > 1


def test_a_missing_jacobian_is_caught():
    # Leaving α(1 − α) out of the walk on the logit is the same as taking 1 from both exponents.
    def kernel(key, state, model):
        wrong = dataclasses.replace(model.prior, alpha=Beta(5.0 - 1, 3.0 - 1))
        return jbridge.stable.build_kernel()(key, state, dataclasses.replace(model, prior=wrong))

    assert largest_z_over_limit(Case(), kernel) > 1

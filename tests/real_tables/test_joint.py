"""The joint-distribution test, for censoring, random effects, differences and imputation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jbridge
from jbridge import Gamma, InverseGamma, Normal, families
from jbridge._src.moves import arrangement, imputation, scale_steps
from jbridge._src.solvers import arrow
from jbridge.priors import Bridge, RandomEffects
from tests import joint
from tests.monte_carlo import z_limit

NOISE, LIGHT = InverseGamma(4.0, 3.0), Bridge(1, Gamma(12, 4))
TIME = np.array([-1, 0.3, 1, -0.5, 0.8, 0, -1, 1.2])
SUBJECT, ITEM = np.eye(4)[[0, 0, 0, 1, 1, 2, 2, 3]], np.eye(2)[[0, 1, 0, 1, 0, 1, 0, 1]]
OTHERS = np.random.default_rng(0).normal(size=(8, 3))


class Case:
    """The prior is drawn with SciPy. Each block is a function of a generator and a count."""

    def __init__(self, X, family, blocks, prior, limits=None):
        self.X, self.family, self.blocks, self.limits = X, family, blocks, limits
        self.model = jbridge.model(X, np.arange(len(X)) % 3 + 1.0, family, prior=prior)

    def prior(self, rng, size):
        parts = [block(rng, size) for block in self.blocks]
        draws = {name: x for part in parts for name, x in part.items()}
        return draws | {"beta": np.hstack([part["beta"] for part in parts if "beta" in part])}

    def response(self, rng, draws):
        values = {name: x for name, x in draws.items() if x.ndim == 1}
        y = self.family.simulate(rng, self.X @ draws["beta"].T, values).T.astype(float)
        if self.limits is None:
            return y
        seen = y.clip(*self.limits)
        return np.hstack([seen, np.sign(y - seen)])

    def with_response(self, y):
        if self.limits is None:
            return self.model.with_response(y)
        y, side = jnp.split(y, 2)
        keyword = {"event": 1 - side} if self.family.name == "weibull" else {"censored": side}
        return self.model.with_data(y=y, **keyword)

    def features(self, draws, y):
        beta, seen = draws["beta"], y[:, : len(self.X)]
        misfit = np.log(((np.arcsinh(seen) - np.arcsinh(beta @ self.X.T)) ** 2).mean(axis=1))
        columns = [*(draws[x] for x in sorted(draws)), seen[:, :2], misfit]
        columns += [beta[:, -1] == 0] * bool((beta == 0).any())
        columns += [np.log(abs(x[:, :4]) + 1e-3) for x in (beta, np.diff(beta))]
        columns.append(beta[:, 0] * beta[:, beta.shape[1] // 2])
        return np.arctan(np.column_stack([x.reshape(len(y), -1) for x in columns]))

    def score(self, sampler=jbridge.tuned):
        return joint.largest_z_over_limit(self, self.model, sampler)


def noise(rng, size):
    return {"sigma2": 3 / rng.gamma(4, size=size)}


def lasso(width, suffix="", inclusion=1.0):
    def draw(rng, size):
        nu = rng.gamma(12, 1 / 4, size)
        beta = rng.laplace(size=(size, width)) / nu[:, None]
        return {f"nu{suffix}": nu, "beta": beta * (rng.random(beta.shape) < inclusion)}

    return draw


def slopes(rng, size):
    """With LKJ(2), the correlation is a stretched Beta(2, 2)."""
    sd, rho = rng.gamma(4, 1 / 5, (size, 2)), 2 * rng.beta(2, 2, (size, 1)) - 1
    first, second = rng.normal(size=(2, size, 4))
    beta = np.hstack([sd[:, :1] * first, sd[:, 1:] * (rho * first + np.sqrt(1 - rho**2) * second)])
    return {"sd_subject": sd, "correlation_subject": rho, "beta": beta}


def items(rng, size):
    sd = rng.gamma(4, 1 / 8, (size, 1))
    return {"sd_item": sd, "beta": sd * rng.normal(size=(size, 2))}


def walk(suffix, learns_alpha=False):
    def draw(rng, size):
        alpha = np.exp(rng.uniform(np.log(0.6), np.log(1.5), size)) if learns_alpha else 1.0
        nu = rng.gamma(12, 1 / 4, size)
        path = np.cumsum(stats.gennorm(alpha, 0, nu ** (-1 / alpha)).rvs((3, size), rng), axis=0)
        beta = (path - path.mean(axis=0) + rng.normal(0, 0.5, size)).T
        return {f"nu{suffix}": nu, "beta": beta} | ({"alpha": alpha} if learns_alpha else {})

    return draw


SLOPES = np.hstack([SUBJECT, SUBJECT * TIME[:, None]])
BY_SUBJECT = {"subject": (range(8), RandomEffects(2, sd=Gamma(4, 5), concentration=2))}


def mixed():
    prior = BY_SUBJECT | {"rest": (None, LIGHT)}
    X, blocks = np.c_[SLOPES, TIME], [slopes, lasso(1, "_rest"), noise]
    return Case(X, families.Gaussian(NOISE), blocks, prior)


def everything():
    """Crossed factors that take turns, a curve and exact zeros, with no augmentation."""
    prior = BY_SUBJECT | {
        "item": ([8, 9], RandomEffects(sd=Gamma(4, 8))),
        "curve": ([10, 11, 12], LIGHT.replace(differences=1, level=0.5)),
        "rest": (None, LIGHT.replace(inclusion=0.4)),
    }
    blocks = [slopes, items, walk("_curve"), lasso(2, "_rest", 0.4)]
    X = np.c_[SLOPES, ITEM, OTHERS / 2, 2 * TIME, ITEM[:, 0] + TIME]
    return Case(X / 2, families.Poisson(), blocks, prior)


def differences():
    prior = Bridge(jbridge.LogUniform(0.6, 1.5), Gamma(12, 4), differences=1, level=0.5)
    return Case(2 * OTHERS, families.Gaussian(NOISE), [walk("", True), noise], prior)


def tobit():
    return Case(2 * OTHERS, families.CensoredGaussian(NOISE), [lasso(3), noise], LIGHT, (-1, 0.5))


def censored_t():
    def own(rng, size):
        return {"df": rng.gamma(6, 1 / 1.5, size), "scale": 3 / rng.gamma(4, size=size)}

    family = families.CensoredStudentT.example()
    return Case(2 * OTHERS[:5], family, [lasso(3), own], LIGHT, (-1, 0.5))


def weibull():
    def own(rng, size):
        return {"shape": rng.gamma(8, 1 / 6, size)}

    return Case(OTHERS, families.Weibull.example(), [lasso(3), own], LIGHT, (0, 1.2))


@pytest.mark.parametrize("case", [mixed, everything, differences, tobit, censored_t, weibull])
def test_the_sweep_keeps_the_joint_distribution(case, monkeypatch):
    monkeypatch.setattr(arrangement, "_ALWAYS_CHEAP", 0)
    monkeypatch.setattr(arrangement, "_MAX_JOINED", 0)
    assert case().score() < 1


def test_so_does_the_papers_sampler_on_independent_effects():
    prior = {"item": ([0, 1], RandomEffects(sd=Gamma(4, 8))), "rest": (None, LIGHT)}
    case = Case(
        np.c_[ITEM, TIME], families.Gaussian(NOISE), [items, lasso(1, "_rest"), noise], prior
    )
    assert case.score(jbridge.stable) < 1


def test_a_scale_that_moves_without_its_jacobian_is_caught(monkeypatch):
    right = arrow.factorise
    monkeypatch.setattr(arrow, "factorise", lambda x: right(x)._replace(log_determinant=0.0))
    assert differences().score() > 1


def test_so_is_one_that_is_redrawn_without_the_proposals_density(monkeypatch):
    monkeypatch.setattr(scale_steps, "_log_student", lambda *_: 0.0)
    assert mixed().score() > 1


# Imputation

MISSING = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1], [0, 0, 1], [0, 0, 0], [1, 0, 1]], bool)
HOW = jbridge.Impute(factors=[[None, 2, 3]], rank=1)


def whole_study(rng, size, family):
    """Two numbers and a factor of three levels, by the model that the manual describes."""
    noises = np.c_[0.05 / rng.gamma(1, size=(size, 2)), np.ones((size, 3))]
    relevance = rng.gamma(1, 1 / 0.3, (size, 1))
    sds = np.stack([np.full(size, 0.1), relevance[:, 0]], axis=1)[..., None] ** -0.5
    loadings = rng.normal(size=(size, 2, 5)) * sds * np.sqrt(noises)[:, None]
    scores = np.dstack([np.ones((size, 6)), rng.normal(size=(size, 6))])
    variables = scores @ loadings + rng.normal(size=(size, 6, 5)) * np.sqrt(noises)[:, None]
    levels = np.eye(3)[variables[..., 2:].argmax(axis=2)]
    X = np.dstack([variables[..., :2], levels[..., 1:]])
    position = {"beta": rng.normal(0, 1.5, (size, 4))}
    y = family.simulate(
        rng, np.einsum("dij,dj->di", X, position["beta"]), {"sigma2": 0.3, "trials": 1}
    )
    memory = {"hidden": variables[..., 2:], "loadings": loadings, "noise": noises[:, :2]}
    memory |= {"relevance": relevance, "values": variables[..., :2].reshape(size, -1)}
    return position, memory, variables[..., :2], levels, 1.0 * y


def imputation_features(position, memory, numbers, levels, y):
    values, hidden = memory["values"][:, [0, 3, 4, 5]], memory["hidden"]
    columns = [position["beta"], values, np.log(memory["noise"]), np.log(memory["relevance"])]
    columns += [
        memory["loadings"][:, 0, [0, 3]],
        memory["loadings"][:, 1, :1] * memory["loadings"][:, 1, 1:3],
    ]
    columns += [np.diff(hidden[:, 3]), np.diff(hidden[:, 4]), numbers[:, 0, 1:], y[:, [0, 3]]]
    chosen = hidden[:, 3].argmax(axis=1)[:, None] == [1, 2]
    effects = values[:, 0] * position["beta"][:, 0], (chosen * position["beta"][:, 2:]).sum(axis=1)
    return np.arctan(np.column_stack([*columns, *effects]))


def imputation_score(family):
    """Sweeps from an exact draw must keep the joint distribution. X is traced, as in a study."""
    rng, gaps = np.random.default_rng(0), MISSING[:, [0, 1, 2, 2]]
    template = np.where(gaps, np.nan, np.c_[OTHERS[:6, :2], np.eye(3)[[1, 2, 0, 0, 0, 0], 1:]])

    def sweeps(key, position, memory, numbers, levels, y, template):
        model = jbridge.model(
            template, y, family, unshrunk=range(4), unshrunk_prior=Normal(0, 1.5), missing=HOW
        )
        # The test's numbers are standard already, so that the prior does not depend on them.
        known = dataclasses.replace(model.gaps.variables, centre=jnp.zeros(2), scale=jnp.ones(2))
        seen = {"numbers": jnp.where(MISSING[:, :2], 0, numbers), "variables": known}
        seen["levels"] = jnp.where(MISSING[:, 2:], jnp.nan, levels)
        design = model.design.with_columns(np.arange(2), seen["numbers"])
        model = dataclasses.replace(
            model, design=design, gaps=dataclasses.replace(model.gaps, **seen)
        )
        state, kernel = jbridge.tuned.init(position, model), jbridge.tuned.build_kernel()
        own = {imputation.NAME: state.memory[imputation.NAME] | memory}
        start = state._replace(memory=state.memory | own)
        end = jax.lax.scan(lambda x, key: kernel(key, x, model), start, jax.random.split(key, 8))[0]
        return end.position, end.memory[imputation.NAME]

    size = 2 * joint.NUM_CHAINS
    start, keys = whole_study(rng, size, family), jax.random.split(jax.random.key(0), size)
    end = jax.device_get(jax.jit(jax.vmap(sweeps, (0,) * 6 + (None,)))(keys, *start, template))
    for name in ("loadings", "hidden", "noise"):
        assert np.mean(start[1][name] != end[1][name]) > 0.9
    assert np.mean(start[1]["values"][:, 0] != end[1]["values"][:, 0]) > 0.9
    ours, exact = (
        imputation_features(*end, *start[2:]),
        imputation_features(*whole_study(rng, 10 * size, family)),
    )
    ours, exact = (joint.with_products(x, exact.mean(axis=0)) for x in (ours, exact))
    error = np.sqrt(ours.var(axis=0) / len(ours) + exact.var(axis=0) / len(exact))
    scores = (ours.mean(axis=0) - exact.mean(axis=0)) / error
    return abs(scores).max() / z_limit(scores.size, size)


@pytest.mark.parametrize(
    "family", [families.Gaussian(0.3), families.Logistic()], ids=lambda x: x.name
)
def test_imputation_keeps_the_joint_distribution(family):
    assert imputation_score(family) < 1


def test_levels_that_are_imputed_without_y_are_caught(monkeypatch):
    monkeypatch.setattr(imputation, "_row_heights", lambda *_: jnp.zeros_like)
    assert imputation_score(families.Gaussian(0.3)) > 1

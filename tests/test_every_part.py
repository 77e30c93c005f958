"""The joint-distribution test, for every family and prior in the package, found by its file.

Each has an `example()` with proper priors. A prior that cannot draw from itself is drawn on a grid.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge
from jbridge._src import capabilities
from jbridge._src.core.family import row_rules
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.families.counts import CountFamily
from jbridge._src.families.zero_inflated import ZeroInflated
from jbridge._src.priors.catalogue import PRIORS
from tests import joint

# Large enough for the likelihood to matter beside the prior.
X, OFFSET = 3 * joint.COLLINEAR, np.linspace(-1, 1, 5)
OTHERS = [name for name, x in PRIORS.items() if name != "bridge" and not hasattr(x, "is_by_level")]
# A partial likelihood has no law of y to simulate. A family with no augmentation has one sampler.
# Censoring needs limits, and random effects need groups: tests/real_tables has those.
PAIRS = [(name, "bridge", "tuned") for name, x in FAMILIES.items() if x.example().gives("simulate")]
PAIRS = [x for x in PAIRS if x[0] != "weibull" and not hasattr(FAMILIES[x[0]], "variant_of")]
PAIRS += [(name, "bridge", None) for name, x in FAMILIES.items() if x.example().gives("augment")]
PAIRS += [("gaussian", name, x) for name in OTHERS for x in (None, "tuned")]
LIGHT = jbridge.priors.Bridge(1, jbridge.Gamma(12, 2))  # under which no count overflows


def on_grid(key, log_density):
    """One draw of a positive number, by inverting its distribution function in the logarithm."""
    logs = jnp.linspace(-20, 20, 801)
    mass = jax.nn.softmax(jax.vmap(log_density)(jnp.exp(logs)) + logs)
    return jnp.exp(jnp.interp(jax.random.uniform(key), jnp.cumsum(mass) - mass / 2, logs))


def draw_position(key, model):
    prior, keys = model.prior, jax.random.split(key, 4)
    position = model.family.draw_parameters(keys[0])
    if prior.gives("simulate"):
        position |= capabilities.draw_given(prior, keys[1], position)
        return position | {
            "beta": prior.simulate(keys[2], model.columns.size, position).reshape(
                model.columns.beta_shape
            )
        }
    for name in prior.sampled:
        position[name] = on_grid(keys[1], lambda x, name=name: prior.log_prior({name: x}))
    size = jax.vmap(lambda key: on_grid(key, lambda x: prior.log_density(x, position)))
    signs = jax.random.rademacher(keys[3], (3,))
    return position | {"beta": signs * size(jax.random.split(keys[2], 3))}


class Simulator:
    def __init__(self, family, prior, **options):
        self.family, self.defaults = family, {x: y.default for x, y in row_rules(family).items()}
        self.offset = OFFSET * (not capabilities.predictor_shape(family))
        self.model = jbridge.model(
            X, np.ones(5), family, prior=prior, offset=self.offset, **options
        )
        self.draw = jax.jit(jax.vmap(lambda key: draw_position(key, self.model)))

    def prior(self, rng, size):
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), size)
        parts = [self.draw(part) for part in keys.reshape(-1, joint.NUM_CHAINS)]
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def given(self, draws):
        values = {name: x for name, x in draws.items() if name != "beta"} | self.defaults
        return (np.einsum("rj,dj...->...dr", X, draws["beta"]) + self.offset).transpose(), values

    def response(self, rng, draws):
        return self.family.simulate(rng, *self.given(draws)).T.astype(float)

    def features(self, draws, y):
        """With the likelihood and the prior themselves, which tie y and β to the parameters."""
        eta, values = self.given(draws)
        rng = np.random.default_rng(0)
        responses = [y.T, *(self.family.simulate(rng, eta, values) for _ in range(8))]
        fits = [
            np.mean(self.family.log_likelihood(eta, each, values), axis=0) for each in responses
        ]
        fit = fits[0] - np.mean(fits[1:], axis=0)  # less what the parameters alone explain
        height = jax.vmap(lambda x: self.model.prior.log_density(x["beta"].ravel(), x).mean())(
            draws
        )
        columns = [*(draws[name] for name in sorted(draws)), y[:, :2], fit, height]
        columns += [np.log(abs(draws["beta"]))]
        return np.arctan(np.column_stack([x.reshape(len(y), -1) for x in columns]))


def score(family, prior, sampler=None):
    simulator = Simulator(family, prior)
    paper = jbridge.stable if prior.gives("draw_precision") else jbridge.triangle
    can_be_paper = sampler is None and family.gives("augment")
    return joint.largest_z_over_limit(
        simulator, simulator.model, paper if can_be_paper else jbridge.tuned
    )


@pytest.mark.parametrize(("family", "prior", "sampler"), PAIRS)
def test_the_sampler_keeps_the_joint_distribution(family, prior, sampler):
    family = FAMILIES[family].example()
    prior = LIGHT if isinstance(family, CountFamily | ZeroInflated) else PRIORS[prior].example()
    assert score(family, prior, sampler) < 1


@pytest.mark.parametrize(("sampler", "solver"), [("tuned", "wide"), ("triangle", "cholesky")])
def test_so_do_the_multinomials_other_moves(sampler, solver):
    prior = jbridge.priors.Bridge(0.5, jbridge.R2(3, 3))
    simulator = Simulator(jbridge.families.Multinomial(3), prior, solver=solver)
    assert joint.largest_z_over_limit(simulator, simulator.model, getattr(jbridge, sampler)) < 1


class Overconfident(jbridge.families.Quantile):
    def augment(self, *arguments):
        precision, centre = super().augment(*arguments)
        return 1.3 * precision, centre


def test_a_wrong_augmentation_is_caught():
    assert score(Overconfident.example(), jbridge.priors.Bridge(nu=jbridge.Gamma(4, 2))) > 1


def test_every_one_is_exported():
    for module, found in ((jbridge.families, FAMILIES), (jbridge.priors, PRIORS)):
        classes = {name for name in module.__all__ if hasattr(getattr(module, name), "example")}
        assert {cls.__name__ for cls in found.values()} == classes

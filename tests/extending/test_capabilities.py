"""The protocols are small and documented, and a built-in part has nothing that a user's cannot."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jbridge
from examples.own_family import LogisticErrors
from jbridge._src.capabilities import coupling, family, prior, survival
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.priors.catalogue import PRIORS

DOCS = Path(__file__).parents[2] / "docs"
HOOKS = {
    name
    for module in (coupling, family, prior, survival)
    for name, value in vars(module).items()
    if getattr(value, "is_hook", False)
}
X, KEY = np.random.default_rng(0).normal(size=(12, 3)), jax.random.key(0)


def undocumented(names, page):
    rows = "\n".join(re.findall(r"(?m)^\| (`.*?) \|", (DOCS / page).read_text()))
    return sorted(name for name in names if not re.search(rf"`{name}[`(]", rows))


@pytest.mark.parametrize("protocol", [jbridge.Family, jbridge.Prior, jbridge.Move])
def test_a_protocol_is_small_and_all_in_the_manual(protocol):
    names = [name for name in dir(protocol) if not name.startswith("_")]
    assert len(names) <= 21
    assert undocumented(names, "extending.md") == []


def test_so_is_every_capability():
    assert len(HOOKS) > 30
    assert undocumented(HOOKS, "capabilities.md") == []
    assert undocumented(["secret"], "capabilities.md") == ["secret"]


def users_copy(cls):
    """The class that its file's text makes in a module of a user's."""
    namespace = {"__name__": __name__}
    exec(inspect.getsource(inspect.getmodule(cls)), namespace)
    assert namespace[cls.__name__] is not cls
    return namespace[cls.__name__]


def program(family, prior):
    y = np.arange(12) % (family.num_classes if hasattr(family, "num_classes") else 2)
    y = y + (family.name == "weibull")
    levels = np.eye(3)[np.arange(12) % 3]
    design = levels if hasattr(prior, "effects") else X
    model = jbridge.model(design, y, family, prior=prior)
    state = jax.eval_shape(lambda: jbridge.tuned.init(jbridge.initial_position(KEY, model), model))
    text = str(jax.make_jaxpr(jbridge.tuned.build_kernel())(KEY, state, model))
    return re.sub("0x[0-9a-f]+", "", text)


@pytest.mark.parametrize("name", [*FAMILIES, *PRIORS])
def test_a_copy_of_a_built_in_part_runs_the_very_same_program(name):
    cls = (FAMILIES | PRIORS)[name]
    parts = [each.example() for each in (cls, users_copy(cls))]
    pairs = [(x, None) if name in FAMILIES else (FAMILIES["gaussian"](), x) for x in parts]
    assert program(*pairs[0]) == program(*pairs[1])


def test_a_users_family_with_a_parameter_has_a_mode():
    from scipy import optimize, stats

    rng = np.random.default_rng(1)
    design = rng.normal(size=(300, 2))
    y = design @ [2, -1] + rng.logistic(size=300)
    mode = jbridge.posterior_mode(jbridge.model(design, y, LogisticErrors(), alpha=1, tau=1e4))
    best = optimize.minimize(
        lambda x: -stats.logistic.logpdf(y, design @ x[:2], np.exp(x[2])).sum(), np.zeros(3)
    )
    # The prior on the spread moves it by one part in 300, and the coefficients by far less.
    np.testing.assert_allclose(mode.beta, best.x[:2], atol=1e-3)

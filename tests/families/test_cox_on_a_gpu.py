"""Cox's sums on a GPU: they have a fixed order, and agree with the CPU's."""

import re

import jax
import numpy as np
import pytest

import jbridge

RNG = np.random.default_rng(0)
X, BETA = RNG.normal(size=(14, 2)), np.array([0.7, -0.4])
TIMES = RNG.integers(3, 7, 14).astype(float)
ROWS = {"event": 1.0 * (RNG.random(14) < 0.7), "weights": RNG.integers(0, 3, 14).astype(float)}
# Some entries are tied with exits, and some have a time to themselves.
LATE = {"entry": TIMES - RNG.integers(1, 4, 14), "strata": RNG.integers(0, 2, 14)}


def derivatives(times, beta, **options):
    """The times are traced, so the timeline is built in the program too."""
    model = jbridge.model(X, times, "cox", tau=1.0, **ROWS, **options)
    height = jax.value_and_grad(lambda beta: model.log_likelihood({"beta": beta}))
    return jax.jvp(height, (beta,), (beta,))


def unordered_sums(function, *arguments):
    """In the program for CUDA, scatters that may add twice at one place, and scans of floats."""
    program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', program, re.DOTALL)
    adding = [x for x in scatters if "stablehlo.add" in x and "unique_indices = true" not in x]
    return adding + re.findall(r"call @cumsum.*xf64>", program)


@pytest.mark.parametrize("options", [{}, LATE], ids=["plain", "late"])
def test_every_sum_has_a_fixed_order(options):
    assert unordered_sums(jax.numpy.cumsum, BETA)
    assert unordered_sums(jax.grad(lambda x: x[np.array([0, 0, 1])].sum()), BETA)
    assert unordered_sums(lambda *two: derivatives(*two, **options), TIMES, BETA) == []


@pytest.mark.parametrize("options", [{}, LATE], ids=["plain", "late"])
def test_the_gpus_sums_are_the_cpus(options, monkeypatch):
    def computed():
        return jax.tree.leaves(jax.jit(lambda *two: derivatives(*two, **options))(TIMES, BETA))

    def as_on_a_gpu(*arguments, default, **others):
        taken.append(default.__name__)
        return default(*arguments)

    expected, taken = np.hstack(computed()), []
    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    np.testing.assert_allclose(np.hstack(computed()), expected, rtol=1e-11, equal_nan=False)
    assert "_spread" in taken, "a cached trace was used"

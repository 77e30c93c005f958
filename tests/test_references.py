"""The samplers against posteriors from other programs. `benchmarks.reference` has the rest."""

import jax
import numpy as np
import pytest

import jbridge
from experiments.datasets import load
from tests import references


@pytest.mark.parametrize(
    ("name", "sampler", "dtype"),
    [
        *[(name, "stable", "float64") for name in references.ENTRIES if "diabetes" in name],
        ("diabetes_alpha_0.5", "triangle", "float64"),
        ("diabetes_alpha_uniform", "triangle", "float64"),
        ("diabetes_alpha_uniform", "stable", "float32"),
        ("diabetes_alpha_0.5", "triangle", "float32"),
    ],
)
def test_matches_the_reference(name, sampler, dtype):
    X, y = (np.asarray(x, dtype) for x in load(references.ENTRIES[name]["workload"]))
    model = references.build_model(name, X, y)
    run = jbridge.sample(jax.random.key(0), model, sampler, num_samples=10_000)
    assert {x.dtype.name for x in run.draws.values()} == {dtype}
    references.assert_matches(name, run.draws)


def test_the_comparison_tells_neighbouring_posteriors_apart():
    model = references.build_model("diabetes_alpha_0.7", *load("diabetes"))
    run = jbridge.sample(jax.random.key(0), model, "stable", num_samples=10_000)
    with pytest.raises(AssertionError):
        references.assert_matches("diabetes_alpha_0.5", run.draws)

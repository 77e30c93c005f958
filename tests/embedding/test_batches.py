"""Batches that are cut into pieces, or run one member at a time, give what a plain `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge
from jbridge._src.sampling import flattening, grouping
from jbridge._src.xla.branching import one_by_one


def test_a_large_study_runs_in_pieces_to_the_same_result():
    def function(x, shared):
        return {"total": x @ shared, "same": shared}

    def cut(*arguments):
        return flattening.call(function, *arguments, in_pieces=True)

    arguments = np.random.default_rng(0).normal(size=(3, 67, 2)), np.array([2.0, 3.0])
    ours, plain = (jax.vmap(jax.vmap(f, (0, None)), (0, None)) for f in (cut, function))
    jax.tree.map(np.testing.assert_allclose, ours(*arguments), plain(*arguments))
    assert "while" in jax.jit(ours).lower(*arguments).as_text()


def test_only_the_members_that_need_a_dear_branch_run_it():
    seen = []

    def member(x):
        def compute():
            jax.debug.callback(lambda x: seen.append(int(x)), x)
            return {"value": -x}

        return one_by_one(x % 3 == 1, compute, {"value": x})["value"]

    result = jax.jit(jax.vmap(member))(jnp.arange(6))
    jax.effects_barrier()
    assert result.tolist() == [0, -1, 2, 3, -4, 5] and sorted(seen) == [1, 4]


@pytest.mark.parametrize(
    ("num_chains", "in_sample", "in_fit"), [(2, 1, 1), (4, 4, 1), (16, 16, 8), (64, 16, 16)]
)
def test_chains_share_a_pass_over_x_unless_threads_would_go_idle(num_chains, in_sample, in_fit):
    shapes = (jax.ShapeDtypeStruct(x, float) for x in [(2000, 10_000), (2000,)])
    model = jax.eval_shape(lambda X, y: jbridge.linear_model(X, y, sigma2=1.0), *shapes)
    sizes = [grouping.size_on_cpu(jbridge.tuned, model, num_chains, x) for x in (False, True)]
    assert sizes == [in_sample, in_fit]
    assert grouping.size_on_cpu(jbridge.stable, model, num_chains) == 1

"""Going on from a state whose memory does not fit: what is kept, and what is said."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge

MODEL = jbridge.linear_model([[1.0], [2.0]], [1.0, 2.5], tau=1.0, sigma2=1.0)
KEY = jax.random.key(0)


class First(jbridge.Move):
    def init(self, position, model):
        return {"learnt": jnp.zeros(2), "inner": {"stamp": 0.0, "cache": {"a": 0.0, "b": 0.0}}}

    def step(self, key, state, model):
        return state, jbridge.Info()


class Second(First):
    pass


SAMPLER = jbridge.sweep(First(), Second())


def tuned():
    """A state whose memory is all ones, where `init` gives zeros."""
    state = jbridge.sample(KEY, MODEL, SAMPLER, num_samples=1).state
    return state._replace(memory=jax.tree.map(jnp.ones_like, state.memory))


def memory_after(state):
    memory = jbridge.sample(KEY, MODEL, SAMPLER, state=state, num_samples=1).state.memory
    return {name: [float(x.mean()) for x in jax.tree.leaves(memory[name])] for name in memory}


def test_stamps_and_caches_are_made_again_quietly_and_the_rest_is_kept():
    state = tuned()
    del state.memory["first"]["inner"]
    state.memory["second"]["inner"]["cache"]["b"] = jnp.ones((4, 3))
    with warnings.catch_warnings(action="error"):
        assert memory_after(state) == {"first": [0, 0, 0, 1], "second": [0, 0, 1, 1]}


def test_only_the_move_that_does_not_fit_starts_afresh_and_every_call_says_so():
    state = tuned()
    state.memory["second"]["learnt"] = jnp.ones((4, 3))
    state.memory["gone"] = {"learnt": jnp.ones(4)}
    for _ in range(2):
        with pytest.warns(match="start afresh: 'second'. These are no longer run: 'gone'") as told:
            assert memory_after(state) == {"first": [1] * 4, "second": [0] * 4}
        assert [each.filename for each in told] == [__file__]


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_extend_names_the_move_within_the_tuned_sampler():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 4)), rng.integers(2, size=200)
    record = jbridge.fit(X, y, "logistic", num_samples=10)._record
    memory = jax.tree.map(np.copy, record.state.memory)
    del memory["tuned"]["hamiltonian"]
    broken = dataclasses.replace(record, state=record.state._replace(memory=memory))
    with pytest.warns(match=r"start afresh: 'hamiltonian'\. The draws") as told:
        longer = jbridge.Posterior(broken).extend(10)
    assert told[0].filename == __file__
    assert longer._record.state.memory["tuned"].keys() == record.state.memory["tuned"].keys()

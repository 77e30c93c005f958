"""A sampler that a user builds or changes is the one that runs."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge import Failure, Info, moves
from tests.workflow.common import assert_same_draws

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")

KEY, X, Y = jax.random.key(0), [[1.0]], [3.0]
FIXED = {"alpha": 2, "tau": 1.0, "sigma2": 1.0}
PLAIN = FIXED | {"standardize": False, "intercept": False, "num_chains": 2}


@pytest.fixture(scope="module")
def model():
    return jbridge.linear_model(X, Y, **FIXED)


def build_noise_kernel():
    """It draws from Uniform(10, 11), and does not count its sweeps."""

    def kernel(key, state, model):
        return state._replace(position={"beta": 10 + jax.random.uniform(key, (1,))}), Info()

    return kernel


CHANGED = dataclasses.replace(jbridge.stable, build_kernel=build_noise_kernel)


def test_a_changed_kernel_runs_in_sample_and_goes_on_running(model):
    first = jbridge.sample(KEY, model, CHANGED, num_samples=10)
    second = jbridge.sample(KEY, model, state=first.state, num_samples=10)
    draws = np.r_[first.draws["beta"], second.draws["beta"]]
    assert draws.min() > 10 and len(np.unique(draws)) == 80
    with pytest.raises(ValueError, match="a sampler of your own, so pass that"):
        jbridge.sample(KEY, model, state=pickle.loads(pickle.dumps(first.state)))


def test_a_changed_kernel_runs_in_fit_and_cannot_be_swapped_by_a_file(tmp_path):
    posterior = jbridge.fit(X, Y, sampler=CHANGED, num_samples=10, **PLAIN)
    posterior.save(tmp_path / "run")
    longer = jbridge.load(tmp_path / "run", sampler=CHANGED).extend(10)
    assert longer.draws["beta"].min() > 10
    with pytest.raises(ValueError, match=r"sampler=\.\.\."):
        jbridge.load(tmp_path / "run").extend(10)
    with pytest.raises(ValueError, match="sampler differs"):
        jbridge.load(tmp_path / "run", sampler=jbridge.stable)


def test_each_move_has_its_own_target_step_size_and_report(model):
    walks = [moves.RandomWalk("beta", target_acceptance=target) for target in (0.2, 0.7)]
    run = jbridge.sample(KEY, model, jbridge.sweep(*walks), num_warmup=2000)
    for name, target in {"beta": 0.2, "beta_2": 0.7}.items():
        # A walk of step s on a normal of sd σ accepts with probability (2/π) arctan(2σ/s).
        exact = 2 / np.pi * np.arctan(2 * 3**-0.5 / run.state.step_size[name])
        rates = run.info.acceptance_rate[name]
        np.testing.assert_allclose(rates.mean(axis=1), exact, atol=4 * rates.std() / 1000**0.5)
        assert abs(exact - target).max() < 0.05
        np.testing.assert_array_equal(run.info.moves[name].acceptance_rate["beta"], rates)
    assert run.info.failure.shape == (4, 1000) and run.info.latents == {}


def test_a_sweep_reports_every_residual_and_the_worst():
    model = jbridge.linear_model(scipy.sparse.csr_array(np.eye(4, 3) + 1), [1, 2, 3, 4], **FIXED)
    sampler = jbridge.sweep(moves.NormalMixture(), moves.NormalMixture(), moves.RandomWalk("beta"))
    _, info = sampler(model).step(KEY, sampler.init({"beta": np.ones(3)}, model))
    first, second = (info.moves[name].residual for name in ("normal_mixture", "normal_mixture_2"))
    assert first != second and info.residual == max(first, second)


def test_a_sweep_of_built_in_moves_is_saved_whole(tmp_path):
    sampler = jbridge.sweep(moves.RandomWalk("beta", target_acceptance=0.3), name="walk")
    jbridge.fit(X, Y, sampler=sampler, num_samples=10, **PLAIN).save(tmp_path / "run")
    whole = jbridge.fit(X, Y, sampler=sampler, num_samples=20, **PLAIN)
    assert_same_draws(jbridge.load(tmp_path / "run").extend(10), whole)


class Tally(jbridge.Move):
    """It puts what it has learnt and what it remembers where the draws show them."""

    def init(self, position, model):
        return {"learnt": 0.0, "steps": 0}

    def step(self, key, state, model):
        memory = state.memory | {"steps": state.memory["steps"] + 1}
        beta = jnp.full(1, 1000 * memory["learnt"] + memory["steps"])
        return state._replace(position={"beta": beta}, memory=memory), Info(counts={"steps": 1})

    def learn(self, state, info, model, done, total):
        learnt = state.memory["learnt"] + done * info.counts["steps"] + total
        return state._replace(memory=state.memory | {"learnt": learnt})


def test_what_warm_up_learns_is_frozen_saved_and_resumed(model, tmp_path):
    sampler, learnt = jbridge.sweep(Tally()), (1 + 2 + 3 + 4) + 4 * 4
    state = jbridge.warm_up(KEY, model, sampler, num_warmup=4)
    assert state.memory == {"tally": {"learnt": learnt, "steps": 4}} and state.sweep == 4

    first = jbridge.fit(X, Y, sampler=sampler, num_warmup=4, num_samples=2, thin=3, **PLAIN)
    first.save(tmp_path / "run")
    longer = jbridge.load(tmp_path / "run", sampler=sampler).extend(1)
    assert longer.draws["beta"][0, :, 0].tolist() == [1000 * learnt + n for n in (7, 10, 13)]
    assert (longer.info["steps"] == 3).all()


class Faulty(jbridge.Move):
    result: object

    def step(self, key, state, model):
        return self.result(state)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda state: state, r"'faulty' must return \(state._replace"),
        (lambda state: (state, {}), "must be a jbridge.Info"),
        (lambda state: (state._replace(position={}), Info()), r"is a dict of \['beta'\]"),
        (lambda state: (state._replace(memory={"x": 1}), Info()), r"the keys and shapes that init"),
    ],
)
def test_a_move_that_returns_the_wrong_thing_is_named(model, result, message):
    sampler = jbridge.sweep(Faulty(result))
    with pytest.raises((TypeError, ValueError), match=message):
        sampler(model).step(KEY, sampler.init({"beta": [0.0]}, model))


def test_a_move_that_leaves_the_support_fails_its_sweep():
    model = jbridge.linear_model(X, Y, sigma2=1.0)
    faulty = Faulty(lambda state: (state._replace(position=state.position | {"nu": -1.0}), Info()))
    sampler = jbridge.sweep(faulty)
    state, info = sampler(model).step(KEY, sampler.init({"beta": [0.0], "nu": 1.0}, model))
    assert info.failure == info.moves["faulty"].failure == Failure.NOT_FINITE
    assert np.isnan(state.position["beta"]).all()

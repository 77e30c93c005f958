"""More kinds of pickle: the objects in an estimator's parameters, and the remaining results.

`python -m tests.released.objects FILE` saves them, in a checkout of a release.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jbridge
from jbridge import families, moves, priors
from jbridge.sklearn import BridgeRegressor
from tests.released import runs

LENGTHS = {"num_chains": 1, "num_samples": 8, "num_warmup": 20}


def shape_prior(shape):
    return runs.log_normal(shape)


def parameters():
    """Each can be made without data, and so can be compared with a new one."""
    return {
        "distributions": [
            jbridge.Beta(1, 2),
            jbridge.Flat(),
            jbridge.Gamma(3, 4),
            jbridge.HalfCauchy(5),
            jbridge.InverseGamma(6, 7),
            jbridge.Normal(8, 9),
            jbridge.R2(1, 3),
        ],
        "families": [
            families.Cox("breslow"),
            families.ExponentialPower(1.5),
            families.Gaussian(2.0),
            families.Logistic(),
            families.Multinomial(),
            families.NegativeBinomial(3.0),
            families.Ordinal(),
            families.Poisson(),
            families.Probit(),
            families.Quantile(0.8),
            families.StudentT(4.0),
            families.from_log_likelihood(
                runs.gamma_log_likelihood,
                parameters=[jbridge.Parameter("shape", support="positive")],
                log_prior=shape_prior,
            ),
        ],
        "priors": [
            priors.Bridge(0.7, groups={"dose": "a", "age": "b"}),
            priors.Horseshoe(expected_nonzero=2),
            priors.Penalty(runs.double_pareto, 0.5),
        ],
        "moves": [
            moves.Blocks(size=4),
            moves.Box(),
            moves.Hamiltonian(num_steps=2),
            moves.Hyperparameters(-0.5),
            moves.Nested(size=3),
            moves.NormalMixture(),
            moves.OverRelaxation(-0.2),
            moves.RandomWalk("beta", 0.1),
            moves.Rescaling(2),
            *jbridge.tuned.moves,
        ],
    }


def samplers():
    mine = jbridge.sweep(*jbridge.stable.moves, moves.RandomWalk("beta"), name="mine")
    return [jbridge.stable, jbridge.triangle, jbridge.tuned, mine]


def triangle_model():
    return jbridge.linear_model(runs.X, runs.Y, alpha=0.5, tau=0.1, sigma2=1.0)


def results():
    blocks = {"a": ([0], priors.Penalty(runs.double_pareto, 0.5)), "b": (None, priors.Bridge())}
    options = {"prior": priors.Horseshoe(), "sampler": samplers()[-1], **LENGTHS}
    estimators = {
        "horseshoe": BridgeRegressor(**options).fit(runs.X, runs.Y),
        "blocks": BridgeRegressor(prior=blocks, **LENGTHS).fit(runs.X, runs.Y),
    }
    classical = jbridge.classical(runs.FRAME, runs.Y)
    run = jbridge.sample(jax.random.key(0), triangle_model(), "triangle", **LENGTHS)
    return estimators | {
        "classical": classical,
        "run": jax.device_get(run),
        "tuples": [
            jbridge.Comparison(1.0, 2.0),
            jbridge.Survival(*np.arange(4.0)),
            jbridge.Moments({"beta": 1.0}, {"beta": 2.0}),
            jbridge.Mode(*np.arange(5.0)),
            jbridge.EMResult(*np.arange(5.0)),
        ],
        "expected": {name: x.predict(runs.X) for name, x in estimators.items()}
        | {"classical": classical.predict(runs.FRAME)}
        | {"omega": np.asarray(run.state.omega), "failure": np.asarray(run.info.failure)},
    }


if __name__ == "__main__":
    from tests.released import objects  # so that no pickle names __main__

    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    contents = objects.parameters() | {"samplers": objects.samplers()} | objects.results()
    with Path(sys.argv[1]).open("xb") as file:
        pickle.dump(contents, file)

"""A default fit agrees with statsmodels on the first models of `experiments.ordinary_models`."""

import numpy as np
import pytest

from experiments import ordinary_models as study
from experiments.random_extras import EXTRAS
from experiments.random_outcomes import OUTCOMES, Gaussian, Logistic, Poisson
from tests.monte_carlo import assert_mean

# The cheapest families get the most turns. The seventh and eighth have an unshrunk column.
TURNS = {Gaussian: 8, Logistic: 6, Poisson: 6}


def seeds_of(outcome, turns):
    kinds, first = (OUTCOMES, 0) if outcome in OUTCOMES else (EXTRAS, study.FIRST_EXTRA)
    return range(first + kinds.index(outcome), first + turns * len(kinds), len(kinds))


def name_of(outcome):
    return outcome.__name__


@pytest.mark.parametrize("outcome", OUTCOMES + EXTRAS, ids=name_of)
def test_a_default_fit_agrees_with_maximum_likelihood(outcome):
    models = [study.draw(seed) for seed in seeds_of(outcome, TURNS.get(outcome, 2))]
    failures = [study.report(x, verdict) for x in models if (verdict := study.judge(x)).faults]
    assert not failures, "\n".join(failures)


@pytest.mark.parametrize("outcome", OUTCOMES + EXTRAS, ids=name_of)
def test_the_reference_has_the_errors_that_it_claims(outcome):
    """So the simulated outcome is the family's, and the study's limits mean what they say."""
    scores = []
    for model in map(study.draw, seeds_of(outcome, 12)):
        estimate = model.maximise()
        roots = np.linalg.cholesky(model.repetition * estimate.covariance)
        scores += list(np.linalg.solve(roots, (estimate.beta - model.beta)[..., None]).ravel() ** 2)
    assert_mean(scores, 1)


def test_each_criterion_catches_its_fault():
    model = study.draw(2)
    estimate, design = model.maximise(), model.design
    right = np.random.default_rng(0).multivariate_normal(
        estimate.beta[0], estimate.covariance[0], (4000, 1)
    )
    prediction = estimate.predict(design.natural[model.size :], model.offset[model.size :])

    def faults(draws, prediction=prediction):
        draws = draws @ np.linalg.inv(design.to_natural()).T
        return " ".join(study.compare(model, draws, prediction).faults)

    assert not faults(right)
    assert "New rows" in faults(right, 2 * prediction)
    assert "disagrees" in faults(right - estimate.beta)
    assert "too vague" in faults(estimate.beta + 3 * (right - estimate.beta))
    assert "too sure" in faults(estimate.beta + (right - estimate.beta) / 100)
    assert "absurd" in faults(right - 20 * design.is_indicator)


def test_a_failure_is_printed_with_its_seed(monkeypatch, capsys):
    monkeypatch.setattr(study, "judge", lambda model: study.Verdict(["Wrong."], 1, 1, 1))
    with pytest.raises(SystemExit, match="1"):
        study.main(["--seeds", "17"])
    assert "python -m experiments.ordinary_models --seeds 17\n" in capsys.readouterr().out
    np.testing.assert_array_equal(*(study.draw(17).observed["y"] for _ in range(2)))

"""A small version of `experiments.calibration`."""

import pytest
from scipy import stats

from experiments import calibration, single_precision
from tests.monte_carlo import FALSE_ALARM


@pytest.mark.parametrize("family", calibration.FAMILIES)
@pytest.mark.parametrize("sampler", calibration.SAMPLERS)
def test_ranks_are_uniform(sampler, family):
    counts = calibration.rank_counts(sampler, family, num_datasets=200, alpha=1.0)
    smallest = min(stats.chisquare(each).pvalue for each in counts.values())
    assert smallest > FALSE_ALARM / len(counts)


@pytest.mark.parametrize("name", single_precision.CASES)
def test_float32_is_calibrated_where_it_does_not_fail(name):
    failed, p_values = single_precision.calibrate(single_precision.CASES[name], 400)
    assert failed < 200 and min(p_values.values()) > FALSE_ALARM / len(p_values)

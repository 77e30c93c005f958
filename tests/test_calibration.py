"""A small version of `experiments.calibration`."""

import pytest
from scipy import stats

from experiments import calibration
from tests.marks import in_ci
from tests.monte_carlo import FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("family", calibration.FAMILIES)
@pytest.mark.parametrize("sampler", in_ci(calibration.SAMPLERS, "tuned"))
def test_ranks_are_uniform(sampler, family):
    counts = calibration.rank_counts(sampler, family, num_datasets=200, alpha=1.0)
    smallest = min(stats.chisquare(each).pvalue for each in counts.values())
    assert smallest > FALSE_ALARM / len(counts)

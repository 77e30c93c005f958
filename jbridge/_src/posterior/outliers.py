"""A family with light tails has one scale for all rows, which a single row can set."""

import numpy as np

from jbridge._src.messages import listed, warn
from jbridge._src.posterior.prediction import mean_predictor
from jbridge._src.runs.record import Record

_FAR = 30  # typical residuals, which Laplace noise exceeds once in a billion rows
_FEW = 0.05


def check_outliers(record: Record) -> None:
    family, data = record.problem.family, record.problem.data
    if not (family.gives("loss_shares") and family.sampled):
        return
    rows, data = np.flatnonzero(data.counts), data.present
    residual = data.y - mean_predictor(record.draws, data.rows)
    # About their median, since a gross outlier can move the whole fit.
    distance = abs(residual - _median(residual, data.weights))
    is_far = distance > _FAR * _median(distance, data.weights)
    shares = family.loss_shares(residual, data.weights)
    is_few = is_far.sum() == 1 or data.weights @ is_far <= _FEW * data.weights.sum()
    if is_few and len(rows) > 4 and 2 * shares[is_far].sum() > shares.sum():
        which = "One row of y" if is_far.sum() == 1 else "A handful of the rows of y"
        warn(
            f"{which} ({listed(rows[is_far].tolist())}), far from the rest, sets the scale of the "
            "noise. So the coefficients are shrunk too much, and their intervals mislead. Check "
            'the data, or fix scale=, or use a family with heavier tails, such as "student_t".'
        )


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

"""What `weights` mean: counts of rows, or a survey's."""

import dataclasses

import numpy as np

from jbridge._src import checks
from jbridge._src.model.propriety import are_counts
from jbridge._src.tables.data import Data


def as_counts(data: Data, weighting: str | None) -> Data:
    weights = data.weights
    if weighting is not None:
        checks.require_choice("weighting", weighting, ("counts", "survey"))
    elif not are_counts(weights):
        raise ValueError(
            f"The weights are not whole, and sum to {weights.sum():.6g} over "
            f"{np.count_nonzero(weights):,} rows, so say what they mean. If they say how many each "
            'row represents in a population, or are only relative, pass weighting="survey". If '
            "they say how precise each row is, as in R's lm, pass them as precision= with the "
            'Gaussian family. If the rows were really seen that often, pass weighting="counts".'
        )
    if weighting != "survey":
        return data
    shares = weights / weights.sum()  # and then Kish's effective number of rows
    return dataclasses.replace(data, weights=shares / (shares**2).sum())

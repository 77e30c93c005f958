"""A table with a column of each kind, and what `fit` reads from one, with no model built."""

from unittest import mock

import numpy as np
import pandas as pd

import jbridge
from jbridge._src.fit import limits


def survey(seed=0, size=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 100, size),
            "income": rng.integers(50_000, 90_000, size),
            "year": rng.permutation(np.arange(size) % 20 + 2000),
            "x": rng.integers(4, 400, size) / 8,  # which float32 holds exactly
            "treated": rng.permutation(np.arange(size) % 2),
            "smoker": rng.permutation(np.arange(size) % 3 // 2),
            "herd": rng.permutation(np.arange(size) % 4 + 1),
            "site": rng.permutation(np.resize(["east", "north", "west"], size)),
            "y": rng.gamma(3, size=size),
        }
    )


def read(*arguments, **keywords):
    """The data of `fit`, or of `fit_formula` if it is given a formula."""
    is_formula = isinstance(arguments[0], str)
    entry = jbridge.fit_formula if is_formula else jbridge.fit
    keywords = ({"context": {"pd": pd}} if is_formula else {}) | keywords
    with mock.patch.object(limits, "within_limits", side_effect=StopIteration) as after:
        try:
            entry(*arguments, **keywords)
        except StopIteration:
            return after.call_args.args[0]


def design(data, frame):
    """For new rows."""
    return data.new_rows(frame, None, {}, {}).X


def assert_same_data(found, expected):
    assert found.encoding.names == expected.encoding.names and found.classes == expected.classes
    found, expected = found.present, expected.present
    for name in ("X", "y", "weights", "offset", "per_row"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))

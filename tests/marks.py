"""Choosing which of a test's cases are in the default run, and in CI."""

import pytest


def quick(cases, *kept):
    """The cases for `parametrize`, all marked slow but those `kept`."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=[pytest.mark.slow] * (case not in kept),
        )
        for case in cases
    ]


def in_ci(cases, *kept):
    """The cases of a slow test, all marked long but those `kept`."""
    return [pytest.param(case, marks=[pytest.mark.long] * (case not in kept)) for case in cases]

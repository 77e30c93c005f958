"""Comparing a default fit with maximum likelihood, and looking at a problem without sampling it."""

from unittest import mock

import numpy as np
import pytest

import jbridge
from jbridge._src.runs import running


def assert_agrees(posterior, peer, places):
    """On well-determined effects, to a standard error. The peer has an intercept first."""
    draws = posterior.draws["beta"][..., places]
    estimate, error = (np.asarray(x)[1:][places] for x in (peer.params, peer.bse))
    assert (abs(estimate) > 4 * error).all()
    np.testing.assert_array_less(abs(draws.mean(axis=(0, 1)) - estimate), error)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), error, rtol=0.2)


def posed(*arguments, **keywords):
    """The problem that `fit`, or `fit_formula`, would sample."""
    fit = jbridge.fit_formula if isinstance(arguments[0], str) else jbridge.fit
    with mock.patch.object(running, "run", side_effect=EOFError) as run, pytest.raises(EOFError):
        fit(*arguments, **keywords)
    return run.call_args.args[0]

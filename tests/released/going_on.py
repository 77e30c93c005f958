"""What going on from a stored run must keep. Its new draws need not be the release's."""

import re
import warnings

import numpy as np

from tests.released import freeze

# What sampling itself changes, and what is computed again.
_NOT_TUNING = r"omega|/acceptance$|/(stamp|cache)(/|$)"


def assert_tuning_is_kept(after, before):
    now, old = (freeze.leaves({"step": x.step_size, "memory": x.memory}) for x in (after, before))
    assert {name for name in old if "omega" in name} <= now.keys()
    for name, values in old.items():
        if not re.search(_NOT_TUNING, name):
            np.testing.assert_array_equal(now[name], values, err_msg=name)


def assert_goes_on(posterior):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*tuning")
        longer = posterior.extend(3)
    for old, new in ((posterior.draws, longer.draws), (posterior.info, longer.info)):
        for name, values in old.items():
            np.testing.assert_array_equal(new[name][:, :-3], values, err_msg=name)
    assert (
        np.isfinite(longer.draws["beta"]).all()
        and np.diff(longer.draws["beta"][:, -4:], axis=1).any()
    )
    assert_tuning_is_kept(longer._record.state, posterior._record.state)

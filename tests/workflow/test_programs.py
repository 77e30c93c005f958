"""Compiled programs are reused, and old ones are freed."""

import gc
import re
from pathlib import Path

import jax
import numpy as np
from jax.extend.backend import get_backend

import jbridge
from jbridge._src.sampling import runner
from jbridge._src.xla import programs


def test_only_recent_programs_are_held_and_the_users_own_stay(compilations):
    def one_of_many_shapes(factor, x):
        return factor * x

    def held():
        gc.collect()
        modules = (x for each in get_backend().live_executables() for x in each.hlo_modules())
        return sum("one_of_many_shapes" in each.name for each in modules)

    users, ours = jax.jit(lambda x: x + 1), runner._compiled(one_of_many_shapes, (0,), ())
    users(np.ones(1))
    for size in range(1, 2 * programs.KEPT):
        ours(2, np.ones(1))  # which its use keeps recent
        ours(2, np.ones(size))
    assert len(compilations) == 2 * programs.KEPT and held() == programs.KEPT

    compilations.clear()
    users(np.ones(1)), ours(2, np.ones(1)), ours(2, np.ones(size))
    assert not compilations
    assert ours(3, np.ones(1)) == 3


def test_no_module_holds_a_jit_that_would_keep_every_shape():
    lasting = re.compile(r"^(@|\w+ = |    return ).*jax\.jit\b", re.MULTILINE)
    files = list(Path(jbridge.__file__).parent.rglob("*.py"))
    assert files and not [x.name for x in files if lasting.search(x.read_text("utf-8"))]

"""How hard XLA should work on a fit's programs. Most fits spend far longer compiling than running.

The options depend on the problem and on a sweep's number alone. They change the rounding, so any
other rule would make a run that is extended differ from one that was longer from the start.
"""

import math
import os
from typing import Any

import jax

from jbridge._src.model.model import Model

Options = tuple[tuple[str, Any], ...]

EARLY_SWEEPS = 5000
_SMALL_ENTRIES, _LARGE_ENTRIES = 2**16, 2**23
_EMITTERS = "xla_cpu_use_fusion_emitters"


def for_start(device: Any, model: Model) -> Options:
    """It runs once, so a small one is not optimised at all."""
    is_small = device.platform == "cpu" and math.prod(model.solver.shape) < _SMALL_ENTRIES
    return for_sweeps(device, model, 0) + (("xla_backend_optimization_level", 0),) * is_small


def for_sweeps(device: Any, model: Model, number: int) -> Options:
    """JAX 0.10's older code generator compiles in under half the time, and a fifth of the memory.

    Its small sweeps are about a tenth slower, so a long run changes over. A large design's sweeps
    are matrix products, which are as fast under either.
    """
    has_choice = jax.__version_info__ < (0, 11) and _EMITTERS not in os.environ.get("XLA_FLAGS", "")
    suits = number < EARLY_SWEEPS or math.prod(model.solver.shape) > _LARGE_ENTRIES
    return ((_EMITTERS, False),) * (device.platform == "cpu" and has_choice and suits)

"""How hard XLA should work on a fit's programs. Most fits spend far longer compiling than running.

The options change the rounding, so they never depend on a run's length: one that is extended must
equal one that was longer from the start.
"""

import math
import os
from typing import Any

import jax

from jbridge._src.model.model import Model

Options = tuple[tuple[str, Any], ...]

_SMALL_ENTRIES = 2**16
_EMITTERS, _WIDTH = "xla_cpu_use_fusion_emitters", "xla_cpu_prefer_vector_width"


def for_start(device: Any, model: Model) -> Options:
    """It runs once, so a small one is not optimised at all. This is for every version of JAX."""
    is_small = device.platform == "cpu" and math.prod(model.design.shape) < _SMALL_ENTRIES
    return _generator(device) + (("xla_backend_optimization_level", 0),) * is_small


def for_sweeps(device: Any) -> Options:
    """Where a processor has vectors of 512 bits, they save from a tenth to a third of the time."""
    is_free = device.platform == "cpu" and _WIDTH not in os.environ.get("XLA_FLAGS", "")
    return _generator(device) + ((_WIDTH, 512),) * is_free


def _generator(device: Any) -> Options:
    """Only JAX 0.10 has a choice. Its older code generator compiles in under half the time and a
    fifth of the memory, and makes small sweeps about a tenth slower. `XLA_FLAGS` overrides it.
    """
    has_choice = jax.__version_info__ < (0, 11) and _EMITTERS not in os.environ.get("XLA_FLAGS", "")
    return ((_EMITTERS, False),) * (device.platform == "cpu" and has_choice)

"""One progress bar for all the chains."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

_QUIET_SECONDS = 0.5  # a run that ends sooner shows no bar unless one was asked for


@contextlib.contextmanager
def progress_bar(progress: bool | None, num_sweeps: int) -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with the number of sweeps just finished."""
    is_wanted = _is_watched() if progress is None else progress
    if not is_wanted or jax.process_index() > 0:
        yield lambda sweeps: None
        return
    # The text bar works in notebooks too, where the widget would need ipywidgets.
    from tqdm import tqdm

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(total=num_sweeps, desc="Sampling", unit=" sweeps", delay=delay) as bar:
        yield bar.update


def _is_watched() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel.", "marimo.")):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()

"""One progress bar for all the chains."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax

_QUIET_SECONDS = 0.5  # a run that ends sooner shows no bar unless one was asked for


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, done: int, total: int
) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to call with the sweeps done and their total, which may have grown."""
    is_wanted = _is_watched() if progress is None else progress
    if not is_wanted or jax.process_index() > 0:
        yield lambda done, total: None
        return
    # The text bar works in notebooks too, where the widget would need ipywidgets.
    from tqdm import tqdm

    def show(done: int, total: int) -> None:
        if total > bar.total:
            bar.total = total
            bar.set_description_str("Not mixed yet, so sampling longer", refresh=False)
        bar.update(done - bar.n)

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(initial=done, total=total, desc="Sampling", unit=" sweeps", delay=delay) as bar:
        yield show


def _is_watched() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a log."""
    if type(sys.stderr).__module__.startswith(("ipykernel.", "marimo.")):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()

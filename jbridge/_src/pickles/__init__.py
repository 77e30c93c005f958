"""Pickles that outlive a release: writing new ones, and opening those of earlier releases."""

from jbridge._src.pickles import public_names, released


def install() -> None:
    """Call it once `jbridge` has all its names."""
    public_names.install()
    released.install()

"""Reading `tiers.toml`, which says when each test runs."""

import functools
import re
import tomllib
from pathlib import Path

TIERS = ("quick", "ci", "release")
LIST = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
EXACT = {entry for parts in LIST["exactness"].values() for x in parts.values() for entry in x}
OLDEST = LIST["oldest"]


@functools.cache
def _pattern(entry):
    return re.compile(re.escape(entry).replace(r"\*", ".*") + r"(::.*|\[.*\])?")


def matches(entry, test):
    """An entry names a file, a function or one case, and `*` stands for any text."""
    return _pattern(entry).fullmatch(test) is not None


def tier_of(test):
    file, _, name = test.partition("::")
    sections = [entries for each, entries in LIST["tiers"].items() if matches(each, file)]
    given = [tier for x in sections for entry, tier in x.items() if matches(entry, name)]
    tier = given[-1] if given else "quick"
    return "ci" if tier == "release" and any(matches(x, test) for x in EXACT) else tier


def is_in(tier, test):
    if tier == "oldest":
        # A whole file brings only its quick tests, so that costly ones have to be named.
        return any(matches(x, test) and ("::" in x or tier_of(test) == "quick") for x in OLDEST)
    return tier in ("all", tier_of(test))

"""From each earlier version of the file to the next, on the plain header and arrays.

A migration imports nothing from the rest of the package, so that it never has to change.
"""

from typing import Any

from jbridge._src.io.migrations import version_1_to_2, version_2_to_3

_UPGRADES = {1: version_1_to_2.upgrade, 2: version_2_to_3.upgrade}


def upgrade(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """To the newest version. The arguments are left as they were."""
    while header["version"] in _UPGRADES:
        header, arrays = _UPGRADES[header["version"]](header, arrays)
    return header, arrays

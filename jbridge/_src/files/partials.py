"""The hidden file that a save writes first, and leaves behind if it is killed."""

import contextlib
import hashlib
import os
import stat
import sys
import uuid
from pathlib import Path
from typing import IO


def new_name(target: Path) -> Path:
    return target.with_name(_name(target, uuid.uuid4().hex))


def remove_abandoned(target: Path) -> None:
    """Those of this target that no living save is writing."""
    for path in target.parent.glob(_name(target, "[0-9a-f]" * 32)):
        with contextlib.suppress(OSError):  # it is in use, or gone, or another user's
            if stat.S_ISREG(path.lstat().st_mode):
                with path.open("rb") as file:
                    is_abandoned = lock(file)
                if is_abandoned:
                    path.unlink()


def lock(file: IO[bytes]) -> bool:
    """Hold it until it is closed or the process dies. False if a writer already does."""
    if sys.platform != "win32":  # where an open file cannot be removed anyway
        import fcntl

        try:
            fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except OSError as error:  # any other means that the file system has no locks
            return not isinstance(error, BlockingIOError)
    return True


def _name(target: Path, own: str) -> str:
    """With a digest, since the target's name may already be as long as is allowed."""
    return f".jbridge-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-{own}.partial"

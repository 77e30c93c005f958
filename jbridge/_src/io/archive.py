"""The container of a saved run: an .npz of named arrays with a JSON header, and no pickle."""

import contextlib
import errno
import functools
import hashlib
import json
import os
import stat
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jbridge._src.io import schema

FORMAT, VERSION = "jbridge.posterior", schema.VERSION
_ZIP_START = b"PK\x03\x04"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

PathLike = str | os.PathLike[str]


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    header = {"format": FORMAT, **header, "arrays": list(arrays)}
    text = json.dumps(header, allow_nan=False)
    try:
        _replace(
            Path(path).expanduser(), {"header": np.frombuffer(text.encode(), np.uint8)} | arrays
        )
    except OSError as error:  # which would name the temporary file
        raise type(error)(
            error.errno, f"Cannot save to {path}: {error.strerror or error}"
        ) from error


def _replace(path: Path, arrays: dict[str, Any]) -> None:
    target, old = path.resolve(), _replaceable(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"there is no folder {target.parent}")
    prefix = f"{hidden_name(target)}-"
    for abandoned in target.parent.glob(f"{prefix}*.partial"):  # by a save that was killed
        with contextlib.suppress(OSError):
            abandoned.unlink()
    # It holds the data, so it is never open to more people than the file that it replaces.
    opener = functools.partial(os.open, mode=0o600 if old else 0o666)
    while True:
        partial = target.with_name(f"{prefix}{uuid.uuid4().hex}.partial")
        try:
            with open(partial, "xb", opener=opener) as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            # A save to this path that began meanwhile has removed it, and then we write it again.
            with contextlib.suppress(FileNotFoundError):
                if old:
                    _copy_access(old, partial)
                return os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def hidden_name(target: Path) -> str:
    """For files beside it. A digest, since its own name may already be as long as is allowed."""
    return f".jbridge-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}"


def _replaceable(path: Path) -> os.stat_result | None:
    """A rename would replace anything, even what the user could not write to."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EISDIR if path.is_dir() else errno.EINVAL, "it is not a regular file")
    if not (old.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only")
    return old


def _copy_access(old: os.stat_result, new: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only the superuser may give a file away
            os.chown(new, old.st_uid, -1)
        try:
            os.chown(new, -1, old.st_gid)
        except OSError:  # so what the old group could do is not handed to ours
            mode &= ~stat.S_IRWXG if new.stat().st_gid != old.st_gid else mode
    new.chmod(mode)


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with Path(path).expanduser().open("rb") as file:
        if not _ZIP_START.startswith(file.read(len(_ZIP_START))):
            raise _foreign_error(path)
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if failed := zipfile.ZipFile(file).testzip():
                    raise ValueError(f"{failed!r} fails its checksum")
                header = _read_header(archive)
                is_readable = header is not None and header["version"] <= VERSION
                arrays = {x: archive[x] for x in archive if is_readable and x != "header"}
        except _ZIP_ERRORS as error:
            raise damaged_error(path, str(error)) from error
    if header is None:
        raise _foreign_error(path)
    if not is_readable:
        raise ValueError(
            f"{path} is in version {header['version']} of the format, from a newer jbridge. This "
            f"one reads up to version {VERSION}, so upgrade it."
        )
    # No checksum covers the zip's directory, so damage there could hide an array.
    if absent := [name for name in header.get("arrays", ()) if name not in arrays]:
        raise damaged_error(path, f"{absent[0]!r} is missing")
    return header, arrays


def damaged_error(path: PathLike, reason: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({reason}). Copy or save it again.")


def _read_header(archive: Any) -> dict[str, Any] | None:
    """None if the archive is someone else's."""
    try:
        header = json.loads(archive["header"].tobytes())
        return header if header["format"] == FORMAT and isinstance(header["version"], int) else None
    except (AttributeError, KeyError, TypeError, ValueError):
        return None


def _foreign_error(path: PathLike) -> ValueError:
    return ValueError(f"{path} is not a saved jbridge run. Posterior.save writes those.")

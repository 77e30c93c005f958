"""The container of a saved run: an .npz of named arrays with a JSON header, and no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "jbridge.posterior", 2
_ZIP_START = b"PK\x03\x04"
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

PathLike = str | os.PathLike[str]


def write(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    header = {"format": FORMAT, **header, "arrays": list(arrays)}
    text = json.dumps(header, allow_nan=False)
    partial = target.with_name(f".jbridge-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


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
                arrays = dict(archive) if is_readable else {}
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

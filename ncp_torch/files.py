"""Atomic writes: a reader sees the old file or the new one, never a part."""

from __future__ import annotations

import contextlib
import os
import uuid
from pathlib import Path

from ncp_torch.errors import WriteError


def write_atomically(path: str | os.PathLike[str], data: bytes | str) -> None:
    """Replace `path` with `data` (text as UTF-8), creating its folder if needed."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise WriteError(
            f"Could not write {target}: {error.strerror or error}. Any earlier file there is untouched. "
            "Free some space or choose another path."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()

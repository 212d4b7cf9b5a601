"""Output files are written beside their place first, so that a failure never damages what is there."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wcrr.errors import WcrrError


def check_writable(path: Path) -> None:
    """Raise now what writing would raise after the work is done."""
    with draft_beside(path):
        pass


def write_text(path: Path, text: str) -> None:
    with draft_beside(path) as draft:
        draft.write_bytes(text.encode(errors="replace"))
        draft.replace(path.resolve())


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    draft = path.resolve().parent / f".wcrr-{uuid.uuid4().hex}.draft"
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise WcrrError(f"The output '{path}' is not a writable file. Choose another.")
        if not draft.parent.is_dir():
            raise WcrrError(f"The folder of the output '{path}' does not exist. Create it, or choose another.")
        draft.touch()
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise WcrrError(f"The output '{path}' cannot be written: {error.strerror or error}. Choose another.") from error

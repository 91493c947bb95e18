"""Output files that are never seen half written."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


def check_writable(path: Path) -> None:
    """Raise `OSError` if `replace` could not write here. A file that is already there is left as it is."""
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    with _draft(path.resolve()):
        pass


def replace(path: Path, content: bytes) -> None:
    """Replace the file in one step."""
    target = path.resolve()
    with _draft(target) as draft:
        draft.write_bytes(content)
        draft.replace(target)


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    draft.touch()
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)

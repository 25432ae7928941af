"""Replace a file all at once or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once the block has ended and it is on the disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        advice = "Check the folder and the free space; an earlier file of this name is intact"
        raise OSError(error.errno, f"{error.strerror or error}. {advice}", str(path)) from None
    finally:
        if draft.is_file():
            draft.unlink()

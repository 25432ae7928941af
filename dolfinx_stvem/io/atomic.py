"""Files that are replaced all at once or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces ``path`` once the block has ended and it is on the disk."""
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


def replace_end(path: Path, count: int, text: bytes) -> None:
    """Replace the last ``count`` bytes of a file by a longer text, in one write.

    The file is first lengthened by blanks, so that a full disk leaves only those behind.
    """
    with path.open("r+b") as file:
        end = file.seek(0, os.SEEK_END)
        file.write(b" " * (len(text) - count))
        file.flush()
        file.seek(end - count)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


class DeferredErrorFile:
    """A file that defers a write error until its ``with`` block ends, since HDF5 would crash."""

    def __init__(self, file: BinaryIO) -> None:
        self._descriptor = file.fileno()
        self._position = 0
        self._error: OSError | None = None

    def __enter__(self) -> DeferredErrorFile:
        return self

    def __exit__(self, *_: object) -> None:
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = os.lseek(self._descriptor, offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        return os.pread(self._descriptor, size, self._position)

    def write(self, data: Any) -> int:
        view = memoryview(data)
        done = 0
        try:
            while done < len(view):
                done += os.pwrite(self._descriptor, view[done:], self._position + done)
        except OSError as error:
            self._error = self._error or error
        return len(view)

    def truncate(self, size: int) -> None:
        try:
            os.ftruncate(self._descriptor, size)
        except OSError as error:
            self._error = self._error or error

    def flush(self) -> None:
        """Do nothing, since nothing is buffered."""

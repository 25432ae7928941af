"""Errors that say in which file, and where in it, something is wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dolfinx_stvem.util.arrays import Bools, Ints, Ragged
from dolfinx_stvem.util.checks import FilePath

#: A function that returns the place in a file, such as ``"line 7"``, of item ``i`` of some array.
PlaceFunction = Callable[[int], str]

_NAMED = "_names_a_file"


def damaged(place: str, problem: str) -> ValueError:
    """Make the error for a file that breaks the rules of its format."""
    return ValueError(
        f"{place}: {problem}. The file is truncated or damaged: correct it, or copy or export "
        "it again."
    )


def refuse_any(wrong: Bools, locate: PlaceFunction, problem: Callable[[int], str]) -> None:
    """Raise :func:`damaged` for the first item that is wrong, counted in row-major order."""
    if wrong.any():
        first = int(np.argmax(wrong))
        raise damaged(locate(first), problem(first))


def zero_based(indices: Ints, count: int, base: int, locate: PlaceFunction) -> Ints:
    """Check indices into ``count`` vertices that are numbered from ``base``, and subtract it."""
    refuse_any(
        (indices < base) | (indices >= count + base),
        locate,
        lambda i: (
            f"vertex {indices.flat[i]} is out of range, as there are {count} vertices, "
            f"numbered from {base}"
        ),
    )
    return indices - base


def checked_lists(values: Ints, offsets: Ints, locate: PlaceFunction) -> Ragged:
    """Split vertices into lists at some offsets from 0, given the place of each offset."""
    if len(offsets) == 0 or offsets[0] != 0 or offsets[-1] != len(values):
        raise damaged(locate(0), "the offsets do not span the lists of vertices")
    refuse_any(offsets[1:] < offsets[:-1], locate, lambda _: "the offsets decrease")
    return Ragged(values, offsets)


def existing_file(path: FilePath) -> Path:
    """Return the path of a file, after checking that it exists and is not empty."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(
            f"The mesh file {file} does not exist (looked in {file.absolute().parent})."
        )
    with errors_in_file(file):
        if not file.is_file():
            raise ValueError("This is not a file: give the path of the file itself.")
        if file.stat().st_size == 0:
            raise ValueError("byte 0: the file is empty. Copy or export it again.")
    return file


@contextmanager
def errors_in_file(path: Path | str) -> Iterator[None]:
    """Put a file's path before the message of a ValueError that does not name one yet."""
    try:
        yield
    except ValueError as error:
        if hasattr(error, _NAMED):
            raise
        named = ValueError(f"{path}: {error}")
        setattr(named, _NAMED, True)
        raise named.with_traceback(error.__traceback__) from None

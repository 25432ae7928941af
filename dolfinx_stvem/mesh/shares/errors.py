"""Errors in the cells of a mesh that read the same on any number of ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.parallel import Comm, collective


@contextmanager
def naming_first_bad_cell(
    comm: Comm, share: Description, check: Callable[[Description], object]
) -> Iterator[None]:
    """Run local work on a share, and raise on all ranks the error of the lowest bad cell.

    Args:
        comm: The ranks.
        share: The share of this rank.
        check: The same work on any of the cells. It is called only after a ValueError, and raises
            one if one of those cells is bad.
    """
    error = None
    with collective(comm):
        try:
            yield
        except ValueError as caught:
            error = _first_bad_cell(share, check, str(caught))
    if errors := [it for it in comm.allgather(error) if it]:
        raise ValueError(min(errors)[1])


def _first_bad_cell(
    share: Description, check: Callable[[Description], object], message: str
) -> tuple[int, str]:
    """Find the number and the message of a share's first bad cell, by bisection."""

    def problem(start: int, stop: int) -> str:
        try:
            check(share.only(start, stop))
        except ValueError as error:
            return str(error)
        return ""

    start, stop = 0, share.num_cells
    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if problem(start, middle) else (middle, stop)
    return int(share.numbers_of_cells[start]), problem(start, stop) or message

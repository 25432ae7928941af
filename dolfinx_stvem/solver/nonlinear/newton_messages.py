"""The explanations of why Newton's method has failed."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.linalg.newton import NewtonResult
from dolfinx_stvem.physics.laws import NoValue
from dolfinx_stvem.solver.errors import NewtonFailure, OutOfRange
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import first_row, reduce

_COVER = "Let the law cover that temperature, as np.abs or np.clip(u, low, high) can"


def failure_at_the_guess(error: NoValue) -> BaseException:
    """Explain a law's wrong value at the first guess, or return the exception of its function."""
    return error.__cause__ or OutOfRange(_text(error), _COVER)


def failure_after_steps(
    result: NewtonResult[Any, Any], space: Discretisation, residual: SlabVector, steady: bool
) -> NewtonFailure:
    """Say where Newton's method has failed, and what helps. This is collective."""
    cause = (
        f"Newton's method stopped with {result.failure} after {result.steps} steps, with its "
        f"largest residual in the cell at {_worst_cell(space, residual)}"
    )
    error = result.error
    if error is not None:
        cause += f" ({_text(error)})"
    if isinstance(error, NoValue):
        failure = OutOfRange(cause, f"{_COVER}, unless the temperature runs away")
        failure.__cause__ = error.__cause__
        return failure
    hint = "Pass a tolerance, so that such a slab is cut, or take shorter steps"
    if steady:
        hint = (
            "A law that jumps may allow no steady state. Otherwise, pass a guess at it as the "
            "problem's initial"
        )
    return NewtonFailure(cause, f"{hint}. Smoother laws and a larger snes_max_it may help too")


def _text(error: Exception) -> str:
    """Return the message of an error, as a part of a sentence."""
    return str(error).rstrip(".")


def _worst_cell(space: Discretisation, residual: SlabVector) -> str:
    """Return the place of the cell that has the largest residual, in it or on its facets."""
    mesh = space.mesh
    in_cells, on_facets = (
        np.nan_to_num(np.abs(rows), nan=np.inf) for rows in (residual.cells, residual.facets)
    )
    sides = mesh.facets.of_cells
    around = space.moments.of_facets(sides.values)
    sizes = np.zeros(mesh.num_cells)
    np.maximum.at(sizes, space.element_cells, in_cells.max(axis=(1, 2), initial=0))
    np.maximum.at(sizes, sides.rows[around.rows], on_facets[around.values])
    worst = reduce(mesh.comm, sizes.max(initial=0), MPI.MAX)
    return coordinates(first_row(mesh.comm, mesh.cells.centroids[sizes == worst]))

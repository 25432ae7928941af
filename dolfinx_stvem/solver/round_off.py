"""The round-off of a solve on very thin cells: its removal, or else a warning.

The matrix holds the conduction along such cells in the last digits of that across them. The
residual keeps both, so corrections with the matrix converge to the true discrete solution. All
functions are collective.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solver.method import LinearisedSolve
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Comm, extremes, reduce

#: The corrections end at this share of the variation, and the user is warned above the second.
_SMALL = 1e-10
_WARNING = 1e-6

#: This share of the temperature counts as variation, since its last digits cannot be helped.
_OF_THE_LEVEL = 1e-3

_MOST_CORRECTIONS = 30

#: An iteration solves for a correction of the transpose to this relative residual.
_OF_A_CORRECTION = 1e-4

#: A matrix whose conductivities differ by this factor has lost half of its digits.
_LARGE_CONTRAST = 1e7


def relative_size(correction: SlabVector, iterate: Iterate) -> float:
    """Compare a correction with the variation of the temperature, by their largest coefficients."""
    cells = iterate.unknowns.cells
    means, others = cells[:, 0, 0], cells.reshape(len(cells), math.prod(cells.shape[1:]))[:, 1:]
    arrays = np.abs(correction.cells), means, -means, np.abs(others)
    comm = iterate.equations.space.mesh.comm
    change, high, low, rest = reduce(comm, [a.max(initial=-np.inf) for a in arrays], MPI.MAX)
    level = max(high, low) + abs(iterate.equations.context.offset)
    return float(change / max(change, high + low, rest, _OF_THE_LEVEL * level)) if change else 0.0


def corrected(iterate: Iterate, solve: Callable[[SlabVector], SlabVector]) -> tuple[Iterate, float]:
    """Refine the solution of linear equations, with Anderson's acceleration.

    The acceleration removes the few smoothest modes, for which the matrix may have no digit left.

    Returns:
        The best iterate, and the :func:`relative_size` of the correction that it still lacks.
    """
    equations = iterate.equations
    comm = equations.space.mesh.comm
    best = iterate, np.inf
    #: The corrections so far, and the results of plain refinement with each.
    history: list[tuple[SlabVector, SlabVector]] = []
    for _ in range(_MOST_CORRECTIONS):
        correction = solve(-iterate.residual)
        error = relative_size(correction, iterate)
        if error < best[1]:
            best = iterate, error
        if error <= _SMALL:
            break
        history.append((correction, iterate.unknowns + correction))
        iterate = equations.at(_extrapolated(comm, history))
    return best


def loses_digits(problem: DiscreteProblem) -> bool:
    """Tell whether thin cells or a contrast make a solve with the transpose need corrections."""
    low, high = extremes(problem.space.mesh.comm, problem.medium.conductivity.sizes)
    return problem.space.ill_conditioned or bool(high > _LARGE_CONTRAST * low)


def corrected_transpose(system: LinearisedSolve, right: SlabVector, tolerance: float) -> SlabVector:
    """Solve with the transpose of a derivative, and refine the result as :func:`corrected` does."""
    comm = system.linearisation.chain.space.mesh.comm
    solution = system.solve_transpose(right, tolerance)
    best = solution, np.inf
    history: list[tuple[SlabVector, SlabVector]] = []
    for _ in range(_MOST_CORRECTIONS):
        residual = right - system.linearisation.apply_transpose(solution)
        correction = system.solve_transpose(residual, _OF_A_CORRECTION)
        sizes = [np.abs(vector.cells).max(initial=0) for vector in (correction, solution)]
        error, size = reduce(comm, sizes, MPI.MAX)
        if error < best[1]:
            best = solution + correction, error
        if error <= tolerance * size:
            break
        history.append((correction, solution + correction))
        solution = _extrapolated(comm, history)
    return best[0]


def _extrapolated(comm: Comm, history: list[tuple[SlabVector, SlabVector]]) -> SlabVector:
    """Combine the results of some corrections, such that the combined correction is least."""
    last, result = history[-1]
    columns = [(earlier.cells - last.cells).ravel() for earlier, _ in history[:-1]]
    # The triangular factors of all ranks have the least squares of the whole.
    local = np.linalg.qr(np.column_stack([*columns, last.cells.ravel()]), mode="r")
    factor = np.vstack(comm.allgather(local))
    weights = np.linalg.lstsq(factor[:, :-1], -factor[:, -1])[0]
    changes = ((other - result) * w for (_, other), w in zip(history[:-1], weights, strict=True))
    return sum(changes, result)


def round_off_warnings(error: float) -> AccuracyWarnings:
    """Return a warning if a solution lacks a correction of a :func:`relative_size`."""
    if error <= _WARNING:
        return {}
    return {
        "round-off": (
            f"Round-off has spoilt the temperature by {error:.1g} of its range, or by more. In the "
            "metric of the conductivity, the body is over ten million times as long as its "
            "thinnest cells are thick. Use fewer layers of cells, or replace a film by a Contact. "
            "If the temperature is constant across a film, make it thicker, and lower its "
            "coefficients and its source by the same factor."
        )
    }

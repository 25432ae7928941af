"""The derivatives of a result's quantities by the parameters of its problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from ufl.classes import Expr

from dolfinx_stvem.analysis.adjoint.derivatives import derivatives
from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.solution.quantities.values import Quantities, as_quantities
from dolfinx_stvem.solution.result import SolutionData
from dolfinx_stvem.solution.solution import Result, record_of
from dolfinx_stvem.space.times import as_times
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import agreed_array, collective
from dolfinx_stvem.util.timing import stage


def gradient(
    u: Result,
    quantities: Quantities,
    parameters: Sequence[fem.Constant | fem.Function],
    *,
    t: npt.ArrayLike | None = None,
    weights: npt.ArrayLike = 1.0,
) -> list[Floats]:
    """Differentiate ``sum(weights * u.value(quantities, t))`` by some parameters, collectively.

    The result is the derivative of the computed numbers, with the meshes and the slabs of ``u``
    held fixed. It takes one march back in time, whatever the number of parameters.

    Args:
        u: A solution, all slabs of a march from its start, or a steady state. The data of its
            problem must still have the values that it was solved with.
        quantities: A :class:`Probe`, :class:`Mean`, :class:`Maximum`, :class:`Minimum` or
            :class:`Power`, or a sequence of them.
        parameters: Some DOLFINx ``Constant`` and ``Function`` objects that the problem holds: as
            data, within :func:`from_ufl`, or as the profile of a table.
        t: A time, or a sequence of times in any order. A steady state takes none.
        weights: An array that broadcasts to the shape of the values. For half a sum of squared
            misfits, these are the misfits. A masked entry counts as 0.

    Returns:
        One array for each parameter. That of a ``Constant`` has the shape of its ``value``, and is
        the same on all ranks. That of a ``Function`` has the derivative by each entry of its
        ``x.array``, and its ghosts have the numbers of their owners.

    Raises:
        ValueError: If the problem does not use a parameter, if its data have changed during the run
            or since, or if the result has no derivative by a parameter.

    Example:
        >>> mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 20)
        >>> capacity = dolfinx.fem.Constant(mesh.background, 2.0)
        >>> problem = stvem.HeatProblem(capacity=capacity, source=8.0)
        >>> u = stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1])
        >>> (slope,) = stvem.gradient(u, stvem.Mean(), [capacity], t=1.0)
        >>> print(f"{slope:.3f}")
        -2.000
    """
    solution = record_of(u)
    comm = solution.comm
    listed = as_quantities(comm, quantities)
    with collective(comm):
        times = _checked_times(solution, t)
        shape = times.shape + (() if isinstance(quantities, Quantity) else (len(listed),))
        factors = _checked_weights(weights, shape).reshape(times.size, len(listed))
        chosen = _as_list(parameters)
    times, factors = agreed_array(comm, "t", times), agreed_array(comm, "weights", factors)
    # The norms in the solvers would underflow for tiny weights. A power of 2 changes no digit.
    _, exponent = np.frexp(np.abs(factors).max(initial=0))
    with stage("gradient"):
        objective = Objective(solution, listed, times.ravel(), np.ldexp(factors, -exponent))
        return [np.asarray(np.ldexp(d, exponent)) for d in derivatives(objective, chosen)]


def _checked_times(solution: SolutionData, t: Any) -> Floats:
    """Return a user's time or times, or that of a steady state."""
    if solution.slabs[0].steady:
        if t is not None:
            raise TypeError("A steady state has no time, so leave t out.")
        return np.array(solution.times[0])
    if t is None:
        raise TypeError(
            "gradient needs t, the time or the times at which the quantities are read. For the end "
            f"of this run, pass t={solution.times[-1]}."
        )
    times = as_times("t", t)
    if times.ndim > 1:
        raise ValueError(f"t must be a time or a list of times, not of shape {times.shape}.")
    return times


def _checked_weights(weights: Any, shape: tuple[int, ...]) -> Floats:
    """Return a user's weights in the shape of the values."""
    try:
        given = np.ma.filled(np.ma.asarray(weights), 0)
    except ValueError:
        raise ValueError("weights must be an array, but its rows differ in length.") from None
    if given.dtype.kind not in "biuf":
        raise TypeError(f"weights must be real numbers, not {weights!r:.80}.")
    if not np.isfinite(given).all():
        raise ValueError("weights must be finite. Give a missing measurement the weight 0.")
    try:
        return np.broadcast_to(given, shape).astype(float)
    except ValueError:
        raise ValueError(
            f"weights has the shape {given.shape}, which does not broadcast to {shape}, the shape "
            "of u.value(quantities, t). That has the times first, and then the quantities."
        ) from None


def _as_list(parameters: Any) -> list[Any]:
    """Return a user's parameters, or a single one, as a list."""
    if isinstance(parameters, set | frozenset | dict):
        raise TypeError(
            f"parameters must be a list and no {type(parameters).__name__}, since the derivatives "
            "come in its order."
        )
    # A DOLFINx function counts as iterable, but its items are only its components.
    several = not isinstance(parameters, Expr | str) and np.iterable(parameters)
    return list(parameters) if several else [parameters]

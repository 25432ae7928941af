"""Counts of the work of the two linear solvers, and the rule for changing from one to the other."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.fill import FactorSize, factor_size
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

# The unit of all costs is the work on one entry in a product with a sparse matrix.

#: A factorisation works on dense blocks, and so multiplies this much faster than a sparse product.
_DENSE_SPEEDUP = 20

#: Ordering, allocating and moving an entry of the factors costs so much.
_PER_FACTOR_ENTRY = 15

#: The solver by fronts factorises and substitutes about so many times as fast as MUMPS.
_FRONTAL_SPEEDUP = 3

#: In 3D, its ordering makes about so many times the entries of a nested dissection.
_FRONTAL_FILL = 1.5

#: An iteration of multigrid costs about so many products of a real matrix and a real vector, if it
#: smooths by ILU and if it smooths by sweeps. The last number is for its set-up.
_PRODUCTS_WITH_ILU = 6
_PRODUCTS_WITH_SWEEPS = 12
_PRODUCTS_PER_SET_UP = 30

#: Assembling the matrix again, for a change of the solver, costs so many products.
_PRODUCTS_PER_ASSEMBLY = 60

#: Multigrid is judged once it has cost this share of a factorisation, and by so many solves. The
#: first solves of a run lack a good first guess, and a single one may be hard.
_TRIAL = 0.25
_RECENT_SOLVES = 5


class Workload(NamedTuple):
    """The number of matrices that a solver is given, and the number of its solves."""

    matrices: float
    solves: float

    @classmethod
    def of_steps(cls, steps: Floats) -> Workload:
        """Count one solve for each step, and one matrix for each change of the step."""
        return cls(1 + int(np.sum(steps[1:] != steps[:-1])), len(steps))


class Costs(NamedTuple):
    """What the two solvers cost on a space.

    Attributes:
        entries: The entries of the direct solver's factors.
        operations: The multiplications that compute them.
        factorisation: The cost of a new matrix for the direct solver.
        substitution: The cost of a solve with its factors.
        set_up: The cost of a new matrix for multigrid.
        iteration: The cost of one of its iterations.
        assembly: The cost of assembling the matrix for the other solver.
    """

    entries: float
    operations: float
    factorisation: float
    substitution: float
    set_up: float
    iteration: float
    assembly: float

    def direct(self, work: Workload) -> float:
        """Return the cost of the direct solver."""
        return work.matrices * self.factorisation + work.solves * self.substitution

    def multigrid(self, work: Workload, iterations: float) -> float:
        """Return the cost of multigrid, if each solve takes some iterations."""
        return work.matrices * self.set_up + work.solves * iterations * self.iteration


def count_systems(space: Discretisation) -> tuple[int, int]:
    """Return the numbers of the complex and of the real systems that a slab is solved by."""
    return divmod(space.time_degree + 1, 2) if space.decouples else (0, 1)


def count_costs(
    space: Discretisation, symmetric: bool, exact: Bools | None, frontal_capacity: float
) -> Costs:
    """Count the work by symbolic factorisations. This is collective.

    Args:
        space: The space.
        symmetric: Whether the part of the matrix that acts in space is symmetric.
        exact: Whether the smoother of multigrid factorises the unknowns of each facet, if of any.
        frontal_capacity: The most entries of a factor for which the direct solver takes fronts.
    """
    widths = np.repeat([2, 1], count_systems(space))  # the numbers for each unknown
    if space.decouples:
        space = space.stationary

    def factor(facets: Bools | bool, widths: Ints) -> FactorSize:
        size = factor_size(space.mesh, space.moments.counts * facets)
        return FactorSize(size.entries * np.sum(widths**2), size.operations * np.sum(widths**3))

    def factorisation(size: FactorSize, triangles: int) -> float:
        return triangles * size.operations / _DENSE_SPEEDUP + 2 * _PER_FACTOR_ENTRY * size.entries

    whole = factor(True, widths)
    # Multigrid works on a real matrix for each shift, and applies it once for each number.
    part = FactorSize(0, 0) if exact is None else factor(exact, np.ones_like(widths))
    triangles = 1 if symmetric and space.symmetric else 2
    product = sum(space.num_entries) * np.sum(widths**2)
    products = _PRODUCTS_WITH_SWEEPS if space.scheme.handles_thin_cells else _PRODUCTS_WITH_ILU
    smoothing = 4 * part.entries / len(widths)  # two triangles, before and after the coarse solve
    by_fronts = _FRONTAL_FILL * whole.entries < frontal_capacity * np.sum(widths**2)
    speedup = _FRONTAL_SPEEDUP if by_fronts else 1
    return Costs(
        entries=triangles * whole.entries,
        operations=triangles * whole.operations,
        factorisation=factorisation(whole, triangles) / speedup,
        substitution=2 * whole.entries / speedup,
        set_up=_PRODUCTS_PER_SET_UP * product + factorisation(part, triangles),
        iteration=(products * sum(space.num_entries) + smoothing) * np.sum(widths),
        assembly=_PRODUCTS_PER_ASSEMBLY * product,
    )


class ChangeOver:
    """A record of the work of multigrid, which tells when the direct solver would be cheaper.

    Args:
        costs: The costs of the solvers.
        plan: The work that is expected. A run that outlasts it is taken to last as long again.
    """

    def __init__(self, costs: Costs, plan: Workload) -> None:
        self._costs = costs
        self._plan = plan
        self._matrices = self._solves = self._iterations = 0
        self._recent: deque[int] = deque(maxlen=_RECENT_SOLVES - 1)

    def record(self, iterations: int, new_matrix: bool) -> None:
        """Take note of a solve by multigrid."""
        self._matrices += new_matrix
        self._solves += 1
        self._iterations += iterations
        self._recent.append(iterations)

    def pays(self, done: int, needed: float) -> bool:
        """Tell whether to change within a solve that has done and that will need some iterations.

        It compares what the two solvers would cost from now to the end of the run.
        """
        costs, plan = self._costs, self._plan
        if (self._iterations + done) * costs.iteration < _TRIAL * costs.factorisation:
            return False
        solves = plan.solves - self._solves - 1 if self._solves < plan.solves else self._solves
        renewals = plan.matrices - 1 + max(self._matrices - 1, 0)
        occasions = plan.solves - 1 + max(self._solves - 1, 0)
        later = Workload(solves * renewals / max(occasions, 1), solves)
        usual = (sum(self._recent) + needed) / (len(self._recent) + 1)
        multigrid = (needed - done) * costs.iteration + costs.multigrid(later, usual)
        direct = costs.assembly + costs.direct(Workload(1, 1)) + costs.direct(later)
        return bool(multigrid > direct)

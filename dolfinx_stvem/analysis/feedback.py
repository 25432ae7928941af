"""Whether the solution of an implicit step is the state that the body moves to, and no other root.

Let ``J`` be the Jacobian at the solution, and let the body start within some shifts of it. On the
way, its distance from the solution obeys a linear equation, in which each law has the slope of a
secant. If that equation is stable with the largest of these slopes, the distance decays. So there
is no other root in between, and the body does not run away.

If no gain of heat grows with the temperature, that is known at once. Otherwise the maximum
principle turns it into two solves with ``J``, whose loads are slopes times one degree:

- With the positive tangents as the load, the response is positive if ``J`` is stable, and else
  falls below -1 somewhere.
- With the excess of the secants over the tangents as the load, a response below 1 shows that ``J``
  less this excess is stable too.

The largest response of the second test is called the *loop gain*. The schemes have no exact maximum
principle, so both tests are made on means. A problem is *ordered* if a warmer body stays warmer
everywhere, which a steep law of a contact can prevent. Only the stability is then tested, by the
eigenvalues that are nearest 0.
"""

from functools import cached_property
from itertools import product

from mpi4py import MPI

import numpy as np
from numpy.linalg import LinAlgError

from dolfinx_stvem.assembly.balance import heat_rates
from dolfinx_stvem.assembly.linearisation import summed
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.materials.shifted_law import Shifts
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank, reduce

#: The responses are computed to this relative residual.
_TOLERANCE = 1e-5

#: A response below this shows an instability. It lies midway between the two possible ranges.
_UNSTABLE = -0.5

#: Arnoldi's method takes up to so many steps, and resolves this share of the largest eigenvalue.
_MODES = 6
_CONVERGED = 1e-3

#: A mode grows if its eigenvalue is negative by this multiple of its error.
_MARGIN = 3

#: The conductivity is read at these shares of a shift.
_SHARES = 0.25, 0.5, 0.75, 1


class FeedbackAnalysis:
    """The feedback of the laws around the solution on a stationary space. It is collective.

    Args:
        solved: The steady state, or a step in pseudo-time.
        shifts: How far the body may be from it.

    Attributes:
        of_terms: The feedback of each term, or None for a term that has none.
        ordered: Whether a warmer body stays warmer everywhere.
    """

    def __init__(self, solved: SolvedSlab, shifts: Shifts) -> None:
        self._solved = solved
        self._shifts = shifts
        self._comm = comm = solved.result.comm
        iterate = solved.iterate
        with np.errstate(all="ignore"):
            self.of_terms = [t.feedback(iterate.fields, shifts) for t in iterate.equations.terms]
        self._feedbacks = [feedback for feedback in self.of_terms if feedback]
        self._rises = on_any_rank(comm, [feedback.rises for feedback in self._feedbacks])
        self.ordered = not on_any_rank(comm, [not f.ordered for f in self._feedbacks])

    def is_stable(self) -> bool:
        """Tell whether a small disturbance of the solution decays."""
        if not self.ordered:
            return self._slow_modes_decay()
        if not self._rises:
            return True
        result = self._solved.result
        rates = heat_rates(result.space.mesh, (f.tangents for f in self._feedbacks))
        loaded = np.append(rates.generated, rates.inflows[result.conditions.facets]) > 0
        return not on_any_rank(self._comm, ~(self._to_tangents[loaded] > _UNSTABLE))

    def loop_gain(self) -> float:
        """Return the largest response to the excess of the secants.

        Below 1, an ordered body moves to the solution, if that is stable.
        """
        if not self._rises:
            return 0.0
        space = self._solved.result.space
        to_excess = self._response(-summed(space, (f.excess for f in self._feedbacks)))
        # Conduction that is worse by a factor acts as slopes that are larger by it.
        factor = self._conductivity_ratio(self._shifts)
        if factor == np.inf:
            return factor
        responses = factor * to_excess + (factor - 1) * self._to_tangents
        return float(
            reduce(self._comm, np.nan_to_num(responses, nan=np.inf).max(initial=0), MPI.MAX)
        )

    @cached_property
    def _to_tangents(self) -> Floats:
        space = self._solved.result.space
        return self._response(-summed(space, (f.tangents for f in self._feedbacks)))

    def _slow_modes_decay(self) -> bool:
        """Find the slowest modes by Arnoldi's method, and look for one that grows.

        One that oscillates does not count. A thermal switch often cycles closely around its steady
        state, and a wide cycle keeps the march from coming near it.
        """
        result = self._solved.result
        weights = result.medium.cell_capacities
        basis = np.full((1, len(weights)), reduce(self._comm, weights.sum()) ** -0.5)
        hessenberg = np.zeros((_MODES + 1, _MODES))
        for count in range(1, _MODES + 1):
            load = SlabVector.zeros(result.space)
            load.cells[:, 0, 0] = result.medium.capacity.sizes * basis[-1]
            response = self._response(load)[: len(weights)]
            column = hessenberg[:, count - 1]
            column[:count] = reduce(self._comm, basis @ (weights * response))
            response = response - column[:count] @ basis
            column[count] = rest = np.sqrt(reduce(self._comm, weights @ response**2))
            if not rest > _CONVERGED * np.abs(hessenberg).max():
                break
            basis = np.vstack([basis, response / rest])
        if not np.isfinite(hessenberg).all():
            return False
        # These are eigenvalues of the inverse of the Jacobian, and so the modes' times of decay.
        times, modes = np.linalg.eig(hessenberg[:count, :count])
        errors = rest * np.abs(modes[-1]) + _CONVERGED * np.abs(times).max()
        return not ((times.real < -_MARGIN * errors) & (times.imag == 0)).any()

    def _response(self, load: SlabVector) -> Floats:
        """Return the rise of the mean temperatures under a load: in cells, then at conditions.

        It is NaN if the Jacobian is singular.
        """
        linearised, result = self._solved.linearised, self._solved.result
        means = result.space.moments.offsets[result.conditions.facets]
        try:
            with np.errstate(all="ignore"):
                change = linearised.solve(load, np.zeros(len(load.facets)), _TOLERANCE)
                fields = linearised.linearisation.chain.apply(change)
        except (ConvergenceError, LinAlgError):
            return np.full(len(load.cells) + len(means), np.nan)
        return np.append(fields.temperature[:, 0, 0], fields.facet_temperature[means])

    def _conductivity_ratio(self, shifts: Shifts) -> float:
        """Return by what factor the body may conduct worse on its way than at the solution."""
        result = self._solved.result
        return max(_potential_ratio(result, shifts), _matrix_ratio(result, shifts))


def _matrix_ratio(result: SlabResult, shifts: Shifts) -> float:
    """Compare the laws that have no potential, in the direction in which they fall most."""
    ratio = 1.0
    for region, shift, share in product(result.medium.conduction, shifts, _SHARES):
        shifted = result.unknowns.star.copy()
        shifted[:, 0, 0] += share * shift
        try:
            means = region.means(result.span, shifted)
        except Exception:  # the law has no value there
            return np.inf
        # These are the eigenvalues of the shifted conductivity against that of the solution.
        roots = np.linalg.inv(np.linalg.cholesky(result.medium.conductivity.means[region.cells]))
        least = np.linalg.eigvalsh(roots @ means @ transposed(roots)).min(initial=1)
        ratio = max(ratio, 1 / least if least > 0 else np.inf)
    return float(reduce(result.comm, ratio, MPI.MAX)) if result.medium.conduction else 1.0


def _potential_ratio(result: SlabResult, shifts: Shifts) -> float:
    """Compare the laws that have a potential."""
    materials = result.medium.materials
    if materials is None or not materials.potentials:
        return 1.0
    u = result.unknowns.field[:, 0, 0]
    cells = np.arange(len(u))
    at_the_solution = materials.relative_conductivities(u, cells)
    ratios = [
        at_the_solution / materials.relative_conductivities(u + share * shift, cells)
        for shift in shifts
        for share in _SHARES
    ]
    return float(reduce(result.comm, np.max(ratios, initial=1), MPI.MAX))

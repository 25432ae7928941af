"""The rise of the temperature that a step in a table causes, by the time since the step."""

import math
from collections.abc import Sequence
from itertools import chain

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.assembly.linearisation import summed
from dolfinx_stvem.element.polynomials import exponents, legendre_ends
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.stepping.step_error import error_limits
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.interface import Perturbation
from dolfinx_stvem.util.arrays import Floats, Ints, lengths
from dolfinx_stvem.util.parallel import reduce

#: A measurement replaces those whose durations are within this factor of its own.
_NEAR = 1.3

#: A measurement that exceeds its bound by this factor shows that the body has changed.
_CHANGED = 1.5


class StepResponse:
    """An upper bound of the step response, from the slabs on which it has been measured.

    The response of a conducting body grows with the time, and does so ever more slowly. So one
    measurement bounds it for all shorter times, and in proportion to the time for all longer ones.

    Args:
        state: The :attr:`state` of a run that is continued, or a load of 0 alone.

    Attributes:
        load: The size of the load that the step made on the last slab. Responses are kept per unit
            of it, so that they stay true when the user scales a profile.
    """

    def __init__(self, state: Sequence[float]) -> None:
        self.load = state[0]
        self._measured = dict(zip(state[1::2], state[2::2], strict=True))

    @property
    def state(self) -> list[float]:
        """The load, and then each duration that has been measured with its response."""
        return [self.load, *chain.from_iterable(self._measured.items())]

    def __call__(self, durations: Floats) -> Floats:
        """Return the bound after some durations. It is 0 before the first measurement."""
        if not self._measured:
            return np.zeros(len(durations))
        known, responses = np.array(list(self._measured.items())).T
        return self.load * (responses * np.maximum(durations[:, None] / known, 1)).min(axis=1)

    def knows(self, duration: float) -> bool:
        """Tell whether the response has been measured after about some duration."""
        return any(_is_near(duration, known) for known in self._measured)

    def record(self, duration: float, response: float) -> None:
        """Add a measurement with the present load, and forget those that it contradicts."""
        if response > _CHANGED * self(np.array([duration]))[0]:
            self._measured = {}
        self._measured = {t: r for t, r in self._measured.items() if not _is_near(duration, t)}
        self._measured[float(duration)] = response / self.load


def load_size(solved: SolvedSlab, rise: Perturbation) -> float:
    """Return a size of a perturbation, which hardly depends on the mesh. This is collective."""
    space = solved.result.space
    rows = summed(space, [rise.load])
    comm = space.mesh.comm
    of_cells = reduce(comm, lengths(rows.cells[:, 0]).max(initial=0), MPI.MAX)
    of_facets = reduce(comm, _facet_norms(space, np.arange(len(rows.facets)), rows.facets).sum())
    return float(of_cells + of_facets) + _largest_held(space, rise)


def measure_response(solved: SolvedSlab, rise: Perturbation, allowed: float) -> float:
    """Return the largest rise of the temperature that a change causes on a slab. It is collective.

    While the heat of a flux has not crossed a cell, the field has risen by about ``q h / κ`` at
    once, and ``Π* u`` by ``q t / (c h)``. Their geometric mean is the rise of the real surface,
    whatever the mesh is. The real surface may also get the heat that a film takes back from the
    field.

    Args:
        solved: The slab.
        rise: The change, which is constant in time.
        allowed: The error that is allowed. The rise counts less where the mesh raises this limit.
    """
    slab = solved.result
    space, mesh = slab.space, slab.space.mesh
    if held := _largest_held(space, rise):
        return held
    changes = solved.changes([rise])
    tables = solved.field_change(changes), changes.temperature
    at_the_ends = [legendre_ends(space.time_degree)[1] @ table for table in tables]
    shares = allowed / error_limits(solved, allowed)
    sizes = [(shares * _layer_peaks(space, end)).max(initial=0) for end in at_the_ends]
    field, star = reduce(slab.comm, sizes, MPI.MAX)

    means = np.abs(at_the_ends[1][space.last_elements, 0])
    stored = slab.inverse_step * (mesh.cells.measures * slab.medium.capacity.sizes) @ means
    rates = HeatRates(mesh)
    rise.load.add_heat_rates(rates)
    given = np.abs(rates.generated).sum() + np.abs(rates.inflows).sum()
    stored, given = reduce(slab.comm, [stored, given])
    if stored == 0 or given == 0:  # as for a contact, which only moves heat
        return float(field)
    return float(min(field, math.sqrt(field * star) * max(given / stored, 1)))


def _largest_held(space: Discretisation, rise: Perturbation) -> float:
    """Return the largest change of a prescribed temperature on a facet. This is collective."""
    norms = _facet_norms(space, *rise.constraint) / np.sqrt(space.moments.pieces.clip(1))
    return float(reduce(space.mesh.comm, norms.max(initial=0), MPI.MAX))


def _facet_norms(space: Discretisation, dofs: Ints, moments: Floats) -> Floats:
    """Return the norm of some moments on each facet, which does not depend on its axes."""
    count = len(space.mesh.facets.regions)
    return np.sqrt(np.bincount(space.moments.facets_of(dofs), moments**2, count))


def _layer_peaks(space: Discretisation, polynomials: Floats) -> Floats:
    """Return the largest values of polynomials in space, if they vary in one direction only."""
    degrees = exponents(space.mesh.dim, space.basis.degree).sum(axis=1)[:, None]
    squares_at_an_end = (degrees == np.arange(space.basis.degree + 1)) * (2 * degrees + 1)
    return np.sqrt(polynomials**2 @ squares_at_an_end).sum(axis=-1)


def _is_near(first: float, second: float) -> bool:
    return abs(math.log(first / second)) < math.log(_NEAR)

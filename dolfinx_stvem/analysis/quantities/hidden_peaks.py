"""The peaks of the temperature that narrow details of the data cause within the cells.

The polynomials of a cell receive the heat of a narrow spot, but those of two degrees miss its peak
alike. So the part of each datum that the polynomials do not hold is taken for one round spot of the
same height and the same mean square, whose temperature in a large body is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.cell_data import CellData, Part
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.terms.common.facets import FacetTerm
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import on_any_rank

#: A detail below this share of its datum is round-off.
_ROUND_OFF = 1e-12


class _Details(NamedTuple):
    """What the polynomials of each region miss of a datum.

    Attributes:
        heights: How far the datum lies below them at most, and how far above: shape ``(2, n)``.
        shares: The share of the region that a spot of the larger height would take.
    """

    heights: Floats
    shares: Floats


class HiddenPeaks:
    """The dips and peaks that the polynomials of a problem's space miss. It is collective.

    Args:
        problem: The problem on the space.
        start: The first time of the run, or None for a steady state.

    Attributes:
        possible: Whether any datum may vary within a cell.
    """

    def __init__(self, problem: DiscreteProblem, start: float | None) -> None:
        self._problem = problem
        self._start = start
        self._mesh = mesh = problem.space.mesh
        symmetry = problem.data.symmetry
        #: The dimension of the whole body.
        self._dim = mesh.dim + (symmetry.power if symmetry else 0)
        self._sources = self._varying(problem.data.source.parts(mesh))
        initial = problem.data.initial
        parts = initial.parts(mesh) if start is not None and isinstance(initial, CellData) else []
        self._initial = self._varying(parts)
        terms = problem.conditions.terms if mesh.dim > 1 else []
        self._terms = [term for term in terms if self._varying([(term.facets, (term.datum,))])]
        self.possible = bool(self._sources or self._initial or self._terms)
        self._of_constant_data: dict[tuple[int, ...], _Details] = {}

    def at(self, state: Snapshot, t: float) -> tuple[Floats, Floats]:
        """Return the depth of each cell's hidden dip, and the height of its peak: ``(2, n)``.

        Returns:
            Those that heat causes, and those that given and ambient temperatures cause on facets.
        """
        quadrature, diameters = self._problem.quadrature, self._mesh.diameters
        conductivities = state.medium.conductivity.sizes
        # The square of the distance that heat has spread since the start.
        spread = np.full(len(diameters), np.inf)
        if self._start is not None:
            spread = 4 * (t - self._start) * conductivities / state.medium.capacity.sizes
            t -= 4 * np.spacing(abs(t))  # a pulse may end at this very time
        reaches = np.minimum(np.sqrt(spread), diameters)
        peaks, of_ambients = np.zeros((2, 2, len(diameters)))
        if self._sources:
            heights, shares = self._details(quadrature, self._sources, t)
            radii = np.minimum(diameters * shares ** (1 / self._dim), reaches) / 2
            peaks += heights * radii**2 * self._spreading(radii, reaches) / conductivities
        if self._initial:
            heights, shares = self._details(quadrature, self._initial, self._start or 0.0)
            squares = (diameters * shares ** (1 / self._dim) / 2) ** 2
            diluted = (squares / (squares + spread)) ** (self._dim / 2)
            peaks += heights * diluted * np.exp(-spread / diameters**2)
        for term in self._terms:
            total = of_ambients if term.has_ambient else peaks
            self._add_condition(term, t, reaches, conductivities, total)
        return peaks, of_ambients

    def _add_condition(
        self, term: FacetTerm, t: float, reaches: Floats, conductivities: Floats, peaks: Floats
    ) -> None:
        """Add the dips and peaks that the inflow or the given temperature of a term causes."""
        facets = self._mesh.facets
        sides = facets.sides_of(term.facets)
        cells, ids = facets.of_cells.rows[sides], facets.of_cells.values[sides]
        heights, shares = self._details(term.quadrature, [(term.facets, (term.datum,))], t)
        widths = self._mesh.diameters[cells] * shares[ids] ** (1 / (self._dim - 1))
        radii = np.minimum(widths, reaches[cells]) / 2
        resistances = radii * self._spreading(radii, reaches[cells]) / conductivities[cells]
        factors = term.scale * resistances
        if term.has_ambient:  # the film and the spot's own resistance divide the difference
            films = np.zeros(len(shares))
            films[term.facets] = term.largest_films
            factors = 1 - 1 / (1 + films[ids] * np.maximum(resistances, np.finfo(float).tiny))
        np.add.at(peaks.T, cells, (heights[:, ids] * factors).T)

    def _spreading(self, radii: Floats, reaches: Floats) -> Floats:
        """Return how much warmer a ball is than a sphere around it, per flux and radius."""
        ratios = np.divide(reaches, radii, out=np.ones(len(radii)), where=radii > 0)
        power = 2 - self._dim
        return 0.5 + ((ratios**power - 1) / power if power else np.log(ratios))

    def _varying(self, parts: Sequence[Part]) -> list[Part]:
        """Select the parts whose datum may vary within a cell."""
        mesh = self._mesh
        return [
            (ids, (datum,))
            for ids, (datum,) in parts
            if on_any_rank(mesh.comm, datum.holds_functions or datum.degree_in_space(mesh) > 0)
        ]

    def _details(self, quadrature: Quadrature, parts: list[Part], t: float) -> _Details:
        """Return the :func:`_measure` of some data, which is kept if they do not change."""
        key = tuple(id(datum) for _, (datum,) in parts)
        if key in self._of_constant_data:
            return self._of_constant_data[key]
        details = _measure(quadrature, parts, t)
        if all(datum.constant_in_time for _, (datum,) in parts):
            self._of_constant_data[key] = details
        return details


def _measure(quadrature: Quadrature, parts: list[Part], t: float) -> _Details:
    """Subtract its projection from each datum at a time, on the rules that adapt to it."""

    def integrand(integrator: Integrator, ids: Ints, values: list[Floats], *_: Floats) -> Floats:
        moments = integrator.moments(values[0][0])
        rest = values[0][0] - integrator.values(moments if known is None else known[ids])
        low, high = integrator.extremes(rest)
        np.fmax.at(heights.T, ids, np.hstack([-low, high]))
        return np.column_stack([moments[:, 0], integrator.means(rest[0] ** 2)])

    # Fragments come in parts, so the projection on a refined rule is known only in a second pass.
    known = None
    for _ in range(2):
        heights = np.zeros((2, len(quadrature.regions)))
        found = quadrature.at_time(parts, integrand, (quadrature.basis.size + 1,), t, again=True)
        known, squares = found.values[:, None, :-1], found.values[:, -1]
        if not on_any_rank(quadrature.space.mesh.comm, found.rough_in_space):
            break
    heights[np.isinf(heights) | (heights <= _ROUND_OFF * np.abs(found.values[:, 0]))] = 0
    largest = heights.max(axis=0) ** 2
    shares = np.divide(squares, largest, out=np.zeros(len(squares)), where=largest > 0)
    return _Details(heights, shares.clip(max=1))

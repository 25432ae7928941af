"""The error quantities of the paper, against an exact solution."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.analysis.norms import element_cells, element_measures, mean_squares
from dolfinx_stvem.element.polynomials import exponents, legendre_ends
from dolfinx_stvem.equations.facet_terms import Boundary
from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.physics.data import Datum, Kind
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.system import System, bottom_load
from dolfinx_stvem.space.sampling import Load, Sampling
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import MAX_QUADRATURE_DEGREE
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage


class Errors(NamedTuple):
    """Norms over the whole space-time cylinder.

    Attributes:
        energy: ``‖κ^½ ∇(u - Π^N u_h)‖``.
        newton: The energy of ``Π^N`` of the discrete Newton potential of ``Π*(u - u_h)``.
        jump: The initial, inner and final jumps in time of ``Π*(u - u_h)``, weighted by ``c / 2``.
        l2_upwind: ``‖u - Π* u_h‖``.
        l2: ``‖u - Π^N u_h‖``.
    """

    energy: float
    newton: float
    jump: float
    l2_upwind: float
    l2: float


def errors(
    solution: Solution | Slab | Iterable[Slab],
    exact: Any,
    gradient: Any,
    *,
    quadrature_degree: int | None = None,
) -> Errors:
    """Measure a solution against the exact one. This is collective.

    Args:
        solution: A solution, a slab, or the iterator that :func:`march` returns.
        exact: The exact solution ``u(x, t)``, in any form that a source can have but a dict.
        gradient: Its gradient in space, of shape ``(dim, n)`` or ``(3, n)``.
        quadrature_degree: Degree of the rules; by default 4 more than twice that of the field.
    """
    settings = Settings.checked(quadrature_degree=quadrature_degree)
    data = Datum("exact", exact, True), Datum("gradient", gradient, True, Kind.VECTOR)
    squares = np.zeros(5)
    meter = None
    top: Any = None
    try:
        for slab in slabs_of(solution):
            with stage("errors"):
                if meter is None or meter.medium is not slab._record.medium:
                    if meter is not None:
                        meter.system.destroy()
                        meter = None
                    meter = _Meter(slab, *data, settings)
                below: Floats = np.zeros((slab.space.mesh.num_cells, slab.space._basis.size))
                if top is not None:
                    below = transfer(top, slab._record.before.space, slab.space)
                shares, top = meter.measure(slab, below)
                squares += shares
    finally:
        if meter is not None:
            meter.system.destroy()
    mesh = slab.space.mesh
    medium = slab._record.medium
    squares[2] += mesh._cells.measures @ (top * medium.temperature(top)).sum(axis=1) / 2
    return Errors(*np.sqrt(reduce(mesh.comm, squares).clip(0)).tolist())


class _Meter:
    """Measures slabs that share their space and coefficients."""

    def __init__(self, slab: Slab, exact: Datum, gradient: Datum, settings: Settings) -> None:
        space = slab.space
        problem = slab._record.problem
        mesh = slab.space.mesh
        self.medium = slab._record.medium
        self._exact = exact
        degree = settings.quadrature_degree or 2 * space._basis.degree + 4
        self._sampling = Sampling(space, min(degree, MAX_QUADRATURE_DEGREE))
        self._values = [(np.arange(mesh.num_cells), (exact,))]
        self._slopes = [(ids, (gradient, *k)) for ids, k in problem._conductivity.parts(mesh)]
        self._moments = Load(self._sampling, self._values)

        boundary = Boundary(problem, space, settings.quadrature_degree)
        settings = replace(decide(settings, space, np.ones(10)), tolerance=1e-7)
        self.system = System(space, self.medium, boundary, settings)
        # The potential solves A w = load. A very long step adds just enough of M to make that
        # solvable for an insulated body too.
        times = self.medium.capacity.sizes / self.medium.conductivity.sizes
        slowest = max(mesh.comm.allgather(times.max(initial=0)))
        size = max(mesh._volume ** (1 / mesh.dim), mesh._sizes[1])
        self.system.set_step(1e7 * slowest * size**2)

    def measure(self, slab: Slab, below: Floats) -> tuple[Floats, Floats]:
        """This rank's shares of the squared errors.

        Args:
            slab: The slab.
            below: The heat density of ``Π*(u - u_h)`` at the top of the slab before.

        Returns:
            The shares, and that density at the top of this slab.
        """
        space = slab.space
        unknowns = slab._unknowns
        medium = self.medium
        interval = slab._interval
        graded = slab._record.first
        cells = element_cells(space)
        measures = element_measures(space, interval)
        slopes = space._basis.gradient(unknowns.field, cells)
        energy = measures @ mean_squares(self._sampling, self._slopes, slopes, interval, graded)
        both = np.stack([unknowns.star, unknowns.field], axis=2)
        l2 = measures @ mean_squares(self._sampling, self._values, both, interval, graded)

        error = self._star_of_exact(slab) - unknowns.star
        bottom, top = np.einsum("ej,nja->ena", legendre_ends(space._max_degree), error)
        jumps = bottom - np.roll(top, 1, axis=0)
        firsts = space._elements[:-1]
        jumps[firsts] = bottom[firsts] - medium.temperature(below)
        weighted = medium.capacity.times(jumps[:, None], cells)[:, 0]
        jump = space.mesh._cells.measures[cells] @ (jumps * weighted).sum(axis=1) / 2

        load = self.system.local.storage_product(error) - bottom_load(space, below)
        data = np.zeros(len(unknowns.facets))
        potential = self.system.solve(load / (slab.t1 - slab.t0), data)[0].field
        slopes = space._basis.gradient(potential, cells)
        newton = measures @ (slopes * medium.conductivity.times(slopes, cells)).sum(axis=(1, 2, 3))
        shares = np.array([energy.sum(), newton, jump, *l2])
        return shares, medium.heat_density(top[space._elements[1:] - 1])

    def _star_of_exact(self, slab: Slab) -> Floats:
        """``Π* u``: the bulk moments, and in the highest time mode what the bottom demands."""
        space = slab.space
        cells = element_cells(space)
        bottoms = np.zeros_like(slab._unknowns.star[:, 0])
        for count in space._all_substeps:
            ids = np.flatnonzero(space._substeps == count)
            for step, t in enumerate(np.linspace(slab.t0, slab.t1, count + 1)[:-1]):
                moments = self._sampling.project([(ids, (self._exact,))], t)
                bottoms[space._elements[ids] + step] = moments[ids]
        orders = exponents(space.mesh.dim, space._basis.degree).sum(axis=1)
        excess = (
            orders + np.arange(space._max_degree + 1)[:, None] - space._degrees[cells, None, None]
        )
        bulk = self._moments(slab._interval, slab._record.first) * (excess < 0)
        starts = legendre_ends(space._max_degree)[0]
        missing = bottoms - np.einsum("j,nja->na", starts, bulk)
        return bulk + (excess == 0) * missing[:, None] / starts[:, None]

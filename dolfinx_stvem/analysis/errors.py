"""The error quantities (5.1) of the paper, against an exact solution."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.analysis.newton_potential import NewtonPotential
from dolfinx_stvem.analysis.norms import energy_density, mean_squares
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum, Kind, takes
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.solution import Result, slabs_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats, dot
from dolfinx_stvem.util.checks import MAX_QUADRATURE_DEGREE
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage


class Errors(NamedTuple):
    """Norms of the error over the whole space-time cylinder.

    Those of a steady state are over the domain, and its ``newton`` and ``jump`` are zero.
    A law of the conductivity counts with its value at each element's mean temperature. ``newton``
    and ``jump`` belong to the linear theory. They take typical constants for the laws of the
    materials, and ``newton`` leaves out the conditions that are not linear.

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
    solution: Result, exact: Any, gradient: Any, *, quadrature_degree: int | None = None
) -> Errors:
    """Measure a solution against the exact one. This is collective.

    Args:
        solution: A solution, a slab, a steady state, or the iterator that :func:`march` returns.
        exact: The exact solution ``u(x, t)``, in any form that a source can have but a dict.
            For a steady state, a callable may also take ``x`` alone.
        gradient: Its gradient in space, of shape ``(dim, n)`` or ``(3, n)``.
        quadrature_degree: The degree of the rules. The default is 4 more than twice the field's.

    Returns:
        The five norms of the error, which are the same on all ranks.
    """
    settings = Settings.checked(quadrature_degree=quadrature_degree)
    steady = isinstance(solution, SteadyState)
    data = (
        Datum("exact", exact, not steady or takes(exact, "x", "t")),
        Datum("gradient", gradient, not steady or takes(gradient, "x", "t"), Kind.VECTOR),
    )
    if isinstance(solution, SteadyState):
        slab = unwrap(solution)
        with stage("errors"):
            energy, l2_upwind, l2 = _IntegralErrors(slab, *data, settings).measure(slab)
        return _norms(slab, [energy, 0, 0, l2_upwind, l2])

    squares = np.zeros(5)
    all_errors = None
    top: Any = None
    with ExitStack() as cleanup:
        for slab in slabs_of(solution):
            with stage("errors"):
                if all_errors is None or all_errors.medium is not slab.medium:
                    cleanup.close()
                    all_errors = None  # so that two are never held at once
                    all_errors = _AllErrors(slab, *data, settings)
                    cleanup.callback(all_errors.potential.close)
                if top is None:
                    below: Floats = np.zeros((slab.space.mesh.num_cells, slab.space.basis.size))
                else:
                    below = transfer(top, slab.before.space, slab.space)
                shares, top = all_errors.measure(slab, below)
                squares += shares
    mesh = slab.space.mesh
    squares[2] += mesh.cells.measures @ dot(top, slab.medium.temperature(top)) / 2  # the final jump
    return _norms(slab, squares)


def _norms(slab: SlabResult, squares: npt.ArrayLike) -> Errors:
    """Add up the ranks' shares of the squared errors."""
    return Errors(*np.sqrt(reduce(slab.space.mesh.comm, squares).clip(0)).tolist())


class _IntegralErrors:
    """The errors that are plain integrals, for slabs with the same space and coefficients."""

    def __init__(self, slab: SlabResult, exact: Datum, gradient: Datum, settings: Settings) -> None:
        mesh = slab.space.mesh
        mesh.check_unmoved()
        degree = settings.quadrature_degree or 2 * slab.space.basis.degree + 4
        self.quadrature = Quadrature(slab.space, min(degree, MAX_QUADRATURE_DEGREE), adaptive=False)
        self.values = [(np.arange(mesh.num_cells), (exact,))]
        conductivity = slab.medium.conductivity
        self._slopes: list[Part] = [(np.arange(mesh.num_cells), (gradient,))]
        if conductivity.varies:
            self._slopes = [(ids, (gradient, *kappa)) for ids, kappa in conductivity.parts]

    def measure(self, slab: SlabResult) -> tuple[float, float, float]:
        """Return this rank's shares of the squares of ``energy``, ``l2_upwind`` and ``l2``."""
        star, field, _ = slab.unknowns
        slopes = slab.space.basis.gradient(field, slab.space.element_cells)
        span = slab.span
        measures = slab.element_measures
        both = np.stack([star, field], axis=2)
        l2_upwind, l2 = measures @ mean_squares(self.quadrature, self.values, both, span).values
        kappa = slab.medium.conductivity
        if kappa.varies and kappa.fingerprint.is_stale():
            raise ValueError(
                "The conductivity has changed since the solve, and its values within the cells are "
                "not kept. Call errors before you change it, or restore it."
            )
        metric = kappa.means[slab.space.element_cells]
        energy = mean_squares(self.quadrature, self._slopes, slopes, span, metric).values
        return ((measures * slab.relative_conductivities) @ energy).sum(), l2_upwind, l2


class _AllErrors:
    """All five errors, for slabs with the same space and coefficients."""

    def __init__(self, slab: SlabResult, exact: Datum, gradient: Datum, settings: Settings) -> None:
        self.medium = slab.medium
        self._space = slab.space
        self._integrals = _IntegralErrors(slab, exact, gradient, settings)
        self._moments = DataMoments(self._integrals.quadrature, self._integrals.values)
        self.potential = NewtonPotential(slab, self._integrals.quadrature, settings)

    def measure(self, slab: SlabResult, below: Floats) -> tuple[Floats, Floats]:
        """Compute this rank's shares of the squared errors.

        Args:
            slab: The slab.
            below: The heat density of ``Π*(u - u_h)`` on top of the slab before.

        Returns:
            The shares, and that density on top of this slab.
        """
        space = self._space
        cells = space.element_cells
        energy, l2_upwind, l2 = self._integrals.measure(slab)
        error = self._star_projection(slab) - slab.unknowns.star
        potential = self.potential(error, below, slab.inverse_step)
        newton = slab.element_measures @ energy_density(space, self.medium, potential)
        jumps, top = space.jumps_in_time(error, self.medium.temperature(below))
        weighted = self.medium.capacity.multiply(jumps[:, None], cells)[:, 0]
        jump = space.mesh.cells.measures[cells] @ dot(jumps, weighted) / 2
        return np.array([energy, newton, jump, l2_upwind, l2]), self.medium.heat_density(top)

    def _star_projection(self, slab: SlabResult) -> Floats:
        """Return ``Π* u`` of (2.6) for the exact solution.

        The bulk moments give all modes but the highest in time, which then meet the bottom moments.
        """
        space = self._space
        bottoms = np.zeros((len(space.element_cells), space.basis.size))
        for count in space.all_substeps:
            ids = np.flatnonzero(space.substeps == count)
            for step, t in enumerate(np.linspace(slab.t0, slab.t1, count + 1)[:-1]):
                moments = self._moments.at(t, again=True)
                bottoms[space.element_offsets[ids] + step] = moments[ids]
        star = space.mask(space.scheme.star)
        in_bulk = np.zeros_like(star)
        in_bulk[:, :-1] = star[:, 1:]
        bulk = self._moments.on(slab.span).values * in_bulk
        at_bottom = legendre_ends(space.time_degree)[0]
        missing = bottoms - at_bottom @ bulk
        return bulk + (star & ~in_bulk) * missing[:, None] / at_bottom[:, None]

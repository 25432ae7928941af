"""The coefficients of a problem on the cells of a space."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from dolfinx_stvem.materials.laws import Materials
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, classify
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import collective, extremes, reduce

#: Two quadratures of one capacity differ by less than this share.
_QUADRATURE_ERROR = 0.03

#: Meshes of one domain have the same volume to within this share.
_SAME_VOLUME = 2e-6


class Medium:
    """The capacity and the conductivity on each cell, as they were when this was made.

    Args:
        problem: The problem that has the coefficients.
        quadrature: The rules on the cells.
        temperatures: A temperature of each cell, if the problem has materials.
        t: The time of these temperatures.

    Attributes:
        materials: The cells that have laws or latent heat, or None if the problem has none.
        capacity: The capacity. Where it is a law, this is a typical value.
        conductivity: The conductivity. Where it is a law, this is its ``κ₀``.
        conduction: The laws of the conductivity that have no Kirchhoff potential.
        local_laws: Whether each cell has such a law, for which ``conductivity`` is only a scale.
        matrix_laws: Whether that law gives matrices.
        projects_gradient: Whether the diffusion in each cell has the L2 projection of the gradient
            in place of ``∇Π^N``, as a conductivity that varies within the cell needs.
        temperatures: The temperatures near which the laws were first read. The medium of a solved
            slab has none.
        t: The time at which the enthalpy is measured. It is the latest at which laws are read.
        capacity_factor: The factor by which :meth:`scale_capacity` has scaled the capacity.
        transfer_warnings: The warning of :meth:`match_capacity`, if it has failed.
    """

    def __init__(
        self,
        problem: ProblemData,
        quadrature: Quadrature,
        temperatures: Floats | None = None,
        t: float = 0.0,
    ) -> None:
        mesh = quadrature.space.mesh
        self._space = quadrature.space
        self._mesh = mesh
        capacities = problem.capacity.parts(mesh)
        conductivities = problem.conductivity.parts(mesh)
        #: The cells whose capacity is no law.
        self._plain_cells = np.concatenate([NO_INDICES, *(ids for ids, _ in capacities)])
        self.materials = None
        if problem.has_materials:
            assert temperatures is not None
            self.materials = Materials(problem, quadrature, temperatures, t)
            capacities += self.materials.capacities
            conductivities += self.materials.conductivities
        self.capacity = Coefficient(quadrature, capacities, refine=True)
        self.conductivity = Coefficient(quadrature, conductivities, mesh.dim)
        could_vary = self.conductivity.can_vary & self._space.scheme.has_continuous_form
        self.projects_gradient = could_vary | (self.conductivity.slots >= 0)
        self.conduction = self.materials.conduction if self.materials else []
        self.local_laws, self.matrix_laws = np.zeros((2, mesh.num_cells), dtype=bool)
        for region in self.conduction:
            self.local_laws[region.cells] = True
            self.matrix_laws[region.cells] = region.law.rows > 1
        self.temperatures = temperatures
        self.t = t
        self.capacity_factor = 1.0
        self.transfer_warnings: dict[str, str] = {}

    @property
    def warnings(self) -> AccuracyWarnings:
        """The reasons that the coefficients have given so far to distrust a result."""
        warnings = self.conductivity.warnings | self.capacity.warnings
        if self.materials:
            warnings |= self.materials.warnings
            for material in self.materials.timed:
                warnings |= material.capacity.warnings
        return warnings

    def during(self, span: Span) -> Medium:
        """Return the medium with its laws read at the times of a slab, or at an instant."""
        if not (self.materials and (self.conduction or self.materials.timed)):
            return self
        medium = copy(self)
        medium.t = span.times_before_end(np.ones(1))[0]
        medium.materials = self.materials.on_slab(span)
        return medium

    def on_slab(self, span: Span, potential: Floats) -> Medium:
        """Return the medium of a solved slab, given its table of ``Π* θ``. This is collective.

        Where a law gives matrices or takes the place and the time, each cell then has the law's
        mean in the slab, as if that were given. The enthalpy is that at the slab's end.
        """
        medium = self.during(span)
        if medium is self:
            return self
        assert medium.materials is not None
        medium.temperatures = None
        medium.local_laws, medium.matrix_laws = np.zeros((2, len(self.local_laws)), dtype=bool)
        conductivities = [(r.cells, r.means(span, potential)) for r in self.conduction]
        medium.conductivity = self.conductivity.with_means(conductivities)
        capacities = [(m.cells, m.mean_capacities(potential)) for m in medium.materials.timed]
        medium.capacity = self.capacity.with_means(capacities)
        return medium

    def at_the_start(self) -> Medium:
        """Return the medium with each cell's conductivity as it was first read, collectively."""
        if not self.conduction or self.temperatures is None:
            return self
        table = self._space.zeros()
        table[:, 0, 0] = self.temperatures[self._space.element_cells]
        means = [(r.cells, r.means(Span(self.t, self.t), table)) for r in self.conduction]
        medium = copy(self)
        medium.conductivity = self.conductivity.with_means(means)
        return medium

    def starting_ranges(self) -> list[tuple[LawRange, Ints]]:
        """Return the ranges that hold for the start alone, and their cells. This is collective."""
        with collective(self._mesh.comm):
            ranges = [(region.starting_range(), region.cells) for region in self.conduction]
        return [(limits, cells) for limits, cells in ranges if limits]

    def heat_flux(self, field: Floats, star: Floats, t: float) -> Floats:
        """Project ``-κ ∇u`` to ``(cells, dim, a)``, given ``Π^N u`` and ``Π* u`` at a time."""
        cells = np.arange(len(field))
        gradients = self._space.basis.gradient(self.potential(field), cells)
        fluxes = self.conductivity.multiply(gradients, cells)
        for region in self.conduction:
            fluxes[region.cells] = region.fluxes(star, gradients, min(t, self.t))
        return -fluxes

    def is_stale(self) -> bool:
        """Tell whether the user has changed a coefficient since. This is collective."""
        changed = self.capacity.fingerprint.is_stale() or self.conductivity.fingerprint.is_stale()
        return changed or bool(self.materials and self.materials.is_stale())

    @property
    def plain_capacity(self) -> float:
        """This rank's integral of the capacity, over the cells in which it is no law."""
        return float(self.cell_capacities[self._plain_cells].sum())

    @property
    def cell_capacities(self) -> Floats:
        """The integral of the capacity over each cell."""
        return self.capacity.sizes * self._mesh.cells.measures

    def match_capacity(self, earlier: Medium) -> None:
        """Give the body the heat capacity that it has had on another space. This is collective.

        Each space has its own quadrature of a capacity that varies. Without this, the heat and a
        uniform temperature could not both be kept. If the capacities differ by more than
        quadrature explains, the medium gets a warning instead.
        """
        integrated = self.cell_capacities[self._integrated_cells].sum()
        sums = earlier.plain_capacity, self.plain_capacity, integrated
        wanted, total, adjustable = reduce(self._mesh.comm, sums)
        if adjustable > 0 and abs(wanted - total) <= _QUADRATURE_ERROR * adjustable:
            self.scale_capacity(1 + (wanted - total) / adjustable)
        elif abs(wanted - total) > _SAME_VOLUME * total:
            self.transfer_warnings["capacity"] = (
                f"The body has the heat capacity {wanted:.6g} on one mesh and {total:.6g} on the "
                "next, so it keeps its mean temperature and not its heat. Give both meshes the "
                "same interfaces between the materials."
            )

    def scale_capacity(self, factor: float) -> None:
        """Multiply the capacity wherever it is not given as a number."""
        self.capacity_factor *= factor
        self.capacity.scale(self._integrated_cells, factor)
        if self.materials:
            self.materials.match(self.capacity.sizes)

    @property
    def _integrated_cells(self) -> Ints:
        parts = self.capacity.parts
        varying = (ids for ids, data in parts if data and data[0].constant is None)
        return np.concatenate([NO_INDICES, *varying])

    @property
    def diffusivities(self) -> Floats:
        """The size of the conductivity over that of the capacity, on each cell."""
        return self.conductivity.sizes / self.capacity.sizes

    @cached_property
    def facet_conductances(self) -> Floats:
        """For each facet, the larger ``κ / h`` of its cells. The first use is collective."""
        mesh = self._mesh
        return mesh.facets.on_both_sides(self.conductivity.sizes / mesh.diameters).max(axis=1)

    def diffusion_time(self, length: float) -> float:
        """Return the time that heat takes for a length in the fastest cell. This is collective."""
        return length**2 / float(extremes(self._mesh.comm, self.diffusivities)[1])

    @property
    def kinds(self) -> Ints:
        """A number for each cell. Cells with the same one have the same, constant coefficients."""
        kappa = self.conductivity
        components = kappa.means.reshape(len(kappa.means), kappa.means.shape[1] ** 2).T
        laws = (self.local_laws, self.matrix_laws) if self.conduction else ()
        capacity = self.capacity
        forms = kappa.slots, self.projects_gradient, *laws
        return classify(capacity.sizes, capacity.slots, *forms, *components)[1]

    def heat_density(self, temperature: Floats) -> Floats:
        """Return the moments of the capacity times a polynomial ``(cells, a)`` on each cell."""
        if not self.capacity.varies:
            return self.capacity.sizes[:, None] * temperature
        return self.capacity.multiply(temperature[:, None], np.arange(len(temperature)))[:, 0]

    def enthalpy(self, temperature: Floats) -> Floats:
        """Project the enthalpy, latent heat included, of a polynomial on each cell."""
        density = self.heat_density(temperature)
        return self.materials.enthalpy(temperature, density) if self.materials else density

    def enthalpy_change(self, temperature: Floats, change: Floats) -> Floats:
        """Multiply a change by the derivative of :meth:`enthalpy`, which is its own transpose."""
        density = self.heat_density(change)
        for material in self.materials.each if self.materials else ():
            integrator = material.nodes.integrator
            u, rises = (integrator.values(a[integrator.ids, None]) for a in (temperature, change))
            density[integrator.ids] = integrator.moments(material.to_enthalpy(u)[1] * rises)[:, 0]
        return density

    def potential(self, temperature: Floats) -> Floats:
        """Project Kirchhoff's potential of a polynomial ``(cells, a)`` on each cell."""
        return self.materials.potential(temperature) if self.materials else temperature

    def temperature(self, density: Floats) -> Floats:
        """Return the polynomials that have a given :meth:`heat_density`."""
        temperature = density / self.capacity.sizes[:, None]
        cells = np.flatnonzero(self.capacity.slots >= 0)
        mass = self.capacity.mass(cells)[:, 0, 0]
        temperature[cells] = np.linalg.solve(mass, density[cells, :, None])[..., 0]
        return temperature

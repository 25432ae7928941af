"""The coefficients of a problem on the cells of a space."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.integrator import Integrator
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.space.jumps import find_jumps
from dolfinx_stvem.space.materials import Materials
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.watch import Watch
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, classify
from dolfinx_stvem.util.checks import Doubts
from dolfinx_stvem.util.parallel import collective, extremes, on_any_rank, reduce

#: Two quadratures of one capacity differ by less than this share.
_QUADRATURE_ERROR = 0.03

#: Meshes of one domain have the same volume to within this share.
_SAME_VOLUME = 2e-6


class Coefficient:
    """A matrix-valued coefficient, by its mean on each region and, if it varies, mass matrices.

    Args:
        sampling: The regions.
        parts: The regions on which the coefficient has each value.
        rows: It has ``rows * rows`` components.
        refine: Whether the rule shall follow a scalar coefficient.

    Attributes:
        means: Its mean on each region, shape ``(n, rows, rows)``.
        slots: A number from 0 on for each region in which it varies, and -1 for the others.
        varies: Whether any rank has such a region.
        rough: Whether the rule has been refined on each region.
        doubts: Where it jumps inside a cell.
        reading: It tells whether the user has changed the coefficient since.
    """

    def __init__(
        self, sampling: Sampling, parts: Sequence[Part], rows: int = 1, refine: bool = False
    ) -> None:
        count = len(sampling.regions)
        size = sampling.basis.size
        mesh = sampling.space.mesh
        self.parts = parts
        self.means = np.zeros((count, rows, rows))
        self.slots = np.full(count, -1)
        self.rough = np.zeros(count, dtype=bool)
        self.doubts: dict[str, str] = {}
        self._masses = np.zeros((0, rows, rows, size, size))
        for ids, (datum,) in parts:
            if datum.constant is not None:
                self.means[ids] = datum.uniform(mesh.dim).reshape(rows, rows)
                continue
            self._integrate(sampling, ids, datum)
            if refine and not datum.is_resolved_by(mesh):
                self._refine(sampling, ids, datum)
        self.varies = on_any_rank(mesh.comm, self.slots >= 0)
        self.reading = Watch(mesh, parts, sampling.on_facets).read()

    def _integrate(self, sampling: Sampling, ids: Ints, datum: Datum) -> None:
        """Take the means and the masses on some regions from the plain rule."""
        integrator, sites = portion = sampling.portion(ids)
        read = datum.bind(sites)
        with collective(sites.mesh.comm):
            values = read([0.0])[0]
            datum.check_pointwise(sites, 0.0, values)
        means = integrator.moments(values)[..., 0]
        self.means[ids] = means.reshape(-1, *self.means.shape[1:])
        low, high = integrator.extremes(values)
        varies = (high - low).max(axis=1) > 1e-12 * np.abs(means).max(axis=1)
        if varies.any():
            self._store(ids[varies], integrator.mass(values)[varies])
        if not sampling.on_facets:
            self.doubts |= find_jumps(datum, portion, low, high)

    def _refine(self, sampling: Sampling, ids: Ints, datum: Datum) -> None:
        """Take them anew on the regions in which that rule falls short."""

        def masses(integrator: Integrator, _: Ints, values: list[Floats], *__: Floats) -> Floats:
            return integrator.mass(values[0][0])

        def means(integrator: Integrator, _: Ints, values: list[Floats], *__: Floats) -> Floats:
            return integrator.means(values[0][0, 0])

        rough = sampling.at_time([(ids, (datum,))], means, (), 0.0).rough_in_space
        if on_any_rank(sampling.space.mesh.comm, rough):
            ids = np.flatnonzero(rough)
            shape = self._masses.shape[2:]
            self._store(ids, sampling.at_time([(ids, (datum,))], masses, shape, 0.0).values[ids])
            self.means[ids] = self._masses[self.slots[ids], ..., 0, 0]
            self.rough[ids] = True

    def _store(self, ids: Ints, masses: Floats) -> None:
        self.slots[ids] = len(self._masses) + np.arange(len(ids))
        self._masses = np.concatenate([self._masses, masses.reshape(-1, *self._masses.shape[1:])])

    @property
    def sizes(self) -> Floats:
        """The mean of the diagonal entries on each region."""
        return np.einsum("nii->n", self.means) / self.means.shape[1]

    def scale(self, ids: Ints, factor: float) -> None:
        """Multiply the coefficient on some regions."""
        self.means[ids] *= factor
        slots = self.slots[ids]
        self._masses[slots[slots >= 0]] *= factor

    def mass(self, ids: Ints) -> Floats:
        """Return the mass matrices, weighted by each component: ``(n, rows, rows, a, a)``."""
        mass = self.means[ids, :, :, None, None] * np.eye(self._masses.shape[-1])
        slots = self.slots[ids]
        mass[slots >= 0] = self._masses[slots[slots >= 0]]
        return mass

    def times(self, vectors: Floats, ids: Ints) -> Floats:
        """Project the product with polynomials ``(n, ..., rows, a)`` on ``ids`` onto the basis."""
        product = np.einsum("nij,n...ja->n...ia", self.means[ids], vectors)
        varies = self.slots[ids] >= 0
        masses = self._masses[self.slots[ids[varies]]]
        product[varies] = np.einsum("nijab,n...jb->n...ia", masses, vectors[varies])
        return product


class Medium:
    """The capacity and the conductivity on each cell, as they were when this was made.

    Args:
        problem: The problem.
        sampling: The rules on the cells.
        temperatures: A temperature of each cell, if the problem has materials.

    Attributes:
        materials: The cells that have laws or latent heat, or None if the problem has none.
        capacity: The capacity. Where it is a law, this is a typical value.
        conductivity: The conductivity. Where it is a law, this is its ``κ₀``.
    """

    def __init__(
        self, problem: ProblemData, sampling: Sampling, temperatures: Floats | None = None
    ) -> None:
        mesh = sampling.space.mesh
        self._mesh = mesh
        capacities = problem.capacity.parts(mesh)
        conductivities = problem.conductivity.parts(mesh)
        #: The cells whose capacity is no law.
        self._plain_cells = np.concatenate([NO_INDICES, *(ids for ids, _ in capacities)])
        self.materials = None
        if problem.has_materials:
            assert temperatures is not None
            self.materials = Materials(problem, sampling, temperatures)
            capacities += self.materials.capacities
            conductivities += self.materials.conductivities
        self.capacity = Coefficient(sampling, capacities, refine=True)
        self.conductivity = Coefficient(sampling, conductivities, mesh.dim)

    def is_stale(self) -> bool:
        """Tell whether the user has changed a coefficient since. This is collective."""
        changed = self.capacity.reading.is_stale() or self.conductivity.reading.is_stale()
        return changed or bool(self.materials and self.materials.is_stale())

    @property
    def plain_capacity(self) -> float:
        """This rank's integral of the capacity, over the cells in which it is no law."""
        return float(self.cell_capacities[self._plain_cells].sum())

    @property
    def cell_capacities(self) -> Floats:
        """The integral of the capacity over each cell."""
        return self.capacity.sizes * self._mesh.cells.measures

    def match_capacity(self, earlier: "Medium") -> tuple[float, Doubts]:
        """Give the body the heat capacity that it has had on another space. This is collective.

        Each space has its own quadrature of a capacity that varies. Without this, the heat and a
        uniform temperature could not both be kept.

        Returns:
            The factor for :meth:`scale_capacity` that was taken, and a doubt if none would serve.
        """
        integrated = self.cell_capacities[self._integrated_cells].sum()
        sums = earlier.plain_capacity, self.plain_capacity, integrated
        wanted, total, adjustable = reduce(self._mesh.comm, sums)
        if adjustable > 0 and abs(wanted - total) <= _QUADRATURE_ERROR * adjustable:
            factor = 1 + (wanted - total) / adjustable
            self.scale_capacity(factor)
            return factor, {}
        message = (
            f"The body has the heat capacity {wanted:.6g} on one mesh and {total:.6g} on the next, "
            "so it keeps its mean temperature and not its heat. Give both meshes the same "
            "interfaces between the materials."
        )
        return 1.0, {"capacity": message} if abs(wanted - total) > _SAME_VOLUME * total else {}

    def scale_capacity(self, factor: float) -> None:
        """Multiply the capacity wherever it is not given as a number."""
        self.capacity.scale(self._integrated_cells, factor)
        if self.materials:
            self.materials.match(self.capacity.sizes)

    @property
    def _integrated_cells(self) -> Ints:
        parts = self.capacity.parts
        return np.concatenate([NO_INDICES, *(ids for ids, (c,) in parts if c.constant is None)])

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
        return classify(self.capacity.sizes, self.capacity.slots, kappa.slots, *components)[1]

    def heat_density(self, temperature: Floats) -> Floats:
        """Return the moments of the capacity times a polynomial ``(cells, a)`` on each cell."""
        return self.capacity.times(temperature[:, None], np.arange(len(temperature)))[:, 0]

    def enthalpy(self, temperature: Floats) -> Floats:
        """Do what :meth:`heat_density` does, with the laws and the latent heat."""
        density = self.heat_density(temperature)
        return self.materials.enthalpy(temperature, density) if self.materials else density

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

"""The coefficients of a problem on the cells of a space."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.parallel import collective


class Coefficient:
    """A matrix-valued coefficient, by its mean on each region and, if it varies, mass matrices.

    Args:
        sampling: The regions.
        parts: The regions on which the coefficient has each value, which is a part's first datum.
        rows: It has ``rows * rows`` components.

    Attributes:
        means: Its mean on each region, shape ``(n, rows, rows)``.
        sizes: The mean of the diagonal entries on each region.
        slots: A number from 0 on for each region in which it varies, and -1 for the others.
    """

    def __init__(self, sampling: Sampling, parts: Sequence[Part], rows: int = 1) -> None:
        count = len(sampling.regions)
        size = sampling.basis.size
        mesh = sampling.space.mesh
        means = np.zeros((count, rows * rows))
        self.slots = np.full(count, -1)
        masses = [np.zeros((0, rows * rows, size, size))]
        for ids, (datum, *_) in parts:
            if datum.constant is not None:
                means[ids] = datum.uniform(mesh.dim)
                continue
            sites = sampling.sites(ids)
            read = datum.bind(sites)
            with collective(mesh.comm):
                values = read(0.0)
            means[ids] = sites.integrator.moments(values)[..., 0]
            varies = sites.integrator.spread(values) > 1e-12 * np.abs(means[ids]).max(axis=1)
            if varies.any():
                self.slots[ids[varies]] = sum(map(len, masses)) + np.arange(varies.sum())
                masses.append(sites.integrator.mass(values)[varies])
        self.means = means.reshape(count, rows, rows)
        self.sizes = np.trace(self.means, axis1=1, axis2=2) / rows
        self._masses = np.concatenate(masses).reshape(-1, rows, rows, size, size)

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
    """The capacity and the conductivity on each cell, as they were when this was made."""

    def __init__(self, problem: ProblemData, sampling: Sampling) -> None:
        mesh = sampling.space.mesh
        self.capacity = Coefficient(sampling, problem.capacity.parts(mesh))
        self.conductivity = Coefficient(sampling, problem.conductivity.parts(mesh), mesh.dim)

    @property
    def diffusivities(self) -> Floats:
        """The size of the conductivity over that of the capacity, on each cell."""
        return self.conductivity.sizes / self.capacity.sizes

    @property
    def kinds(self) -> Ints:
        """A number for each cell. Cells with the same one have the same, constant coefficients."""
        kappa = self.conductivity
        components = kappa.means.reshape(len(kappa.means), kappa.means.shape[1] ** 2).T
        return classify(self.capacity.sizes, self.capacity.slots, kappa.slots, *components)[1]

    def heat_density(self, temperature: Floats) -> Floats:
        """Return the moments of the capacity times a polynomial ``(cells, a)`` on each cell."""
        return self.capacity.times(temperature[:, None], np.arange(len(temperature)))[:, 0]

    def temperature(self, density: Floats) -> Floats:
        """Return the polynomials that have a given :meth:`heat_density`."""
        temperature = density / self.capacity.sizes[:, None]
        cells = np.flatnonzero(self.capacity.slots >= 0)
        mass = self.capacity.mass(cells)[:, 0, 0]
        temperature[cells] = np.linalg.solve(mass, density[cells, :, None])[..., 0]
        return temperature

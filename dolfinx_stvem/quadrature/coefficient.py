"""A coefficient on cells or facets, as its means and its weighted mass matrices."""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion
from dolfinx_stvem.quadrature.change_detection import ChangeDetector
from dolfinx_stvem.quadrature.jumps import find_jumps
from dolfinx_stvem.quadrature.rules import Quadrature, UsedRule
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints
from dolfinx_stvem.util.parallel import collective, on_any_rank


class Coefficient:
    """A matrix-valued coefficient, by its mean on each region and, if it varies, mass matrices.

    Args:
        quadrature: The quadrature on the cells or facets, which are called regions here.
        parts: The regions on which the coefficient has each value.
        rows: The number of rows. The coefficient has ``rows * rows`` components.
        refine: Whether to refine the rule where it does not resolve a scalar coefficient.

    Attributes:
        means: The mean of the coefficient on each region, shape ``(n, rows, rows)``.
        sizes: The mean of its diagonal entries on each region.
        slots: The index of the mass matrices of each region, or -1 where the coefficient is
            constant.
        varies: Whether the coefficient varies within a region on any rank.
        unresolved: On each region, the mean square of the part that the basis does not hold, over
            the square of the mean. Polynomials overrate the region's conductance by this share.
        rough: Whether the rule has been refined on each region.
        refined_rules: For each datum with such regions, its rule and where that has fragments.
        can_vary: Whether other values of its DOLFINx objects can make it vary within each region.
            Its derivative by them then has weights for the mass matrices, even if it is uniform.
        num_modes: The size of the basis.
        new_quadrature: It makes a quadrature like the given one, whose points are not kept alive.
        warnings: The accuracy warnings about jumps of the coefficient inside a cell.
        fingerprint: The fingerprint, which tells whether the user has changed the coefficient.
    """

    def __init__(
        self, quadrature: Quadrature, parts: Sequence[Part], rows: int = 1, refine: bool = False
    ) -> None:
        count = len(quadrature.regions)
        size = quadrature.basis.size
        mesh = quadrature.space.mesh
        self.parts = parts
        self.means = np.zeros((count, rows, rows))
        self.slots = np.full(count, -1)
        self.unresolved = np.zeros(count)
        self.rough = np.zeros(count, dtype=bool)
        self.refined_rules: dict[Datum, tuple[UsedRule, Bools]] = {}
        self.can_vary = np.zeros(count, dtype=bool)
        self.num_modes = size
        self.new_quadrature = partial(
            Quadrature, quadrature.space, quadrature.degree, quadrature.on_facets
        )
        self.warnings: dict[str, str] = {}
        self._masses = np.zeros((0, rows, rows, size, size))
        for ids, (datum,) in parts:
            if datum.constant is not None:
                self.means[ids] = datum.uniform(mesh.dim).reshape(rows, rows)
                continue
            if datum.symbolic and datum.symbolic.inputs():
                several = quadrature.regions.members.counts[ids] > 1
                from_piece_to_piece = several & bool(datum.symbolic.functions)
                self.can_vary[ids] = from_piece_to_piece | (datum.degree_in_space(mesh) > 0)
            if datum.is_constant_on_pieces(mesh):
                ids = self._read_on_pieces(quadrature, ids, datum)
                if not on_any_rank(mesh.comm, len(ids)):
                    continue
            self._integrate(quadrature, ids, datum)
            if refine and not datum.is_resolved_by(mesh):
                self._refine(quadrature, ids, datum)
        self.sizes: Floats = np.einsum("nii->n", self.means) / rows
        self.varies = on_any_rank(mesh.comm, self.slots >= 0)
        self.fingerprint = ChangeDetector(mesh, parts, quadrature.on_facets).read()

    @property
    def data(self) -> list[Datum]:
        """The data of all parts."""
        return [datum for _, data in self.parts for datum in data]

    def _read_on_pieces(self, quadrature: Quadrature, ids: Ints, datum: Datum) -> Ints:
        """Read a datum that is constant on each piece, and return the regions where it varies."""
        ranges = []
        for integrator, sites in quadrature.portions(ids, 1):
            read = datum.bind(sites)
            with collective(sites.mesh.comm):
                ranges.append(integrator.extremes(read([0.0])[0]))
        low, high = np.concatenate(ranges, axis=1)
        self.means[ids] = low.reshape(-1, *self.means.shape[1:])
        return ids[(low != high).any(axis=1)]

    def _integrate(self, quadrature: Quadrature, ids: Ints, datum: Datum) -> None:
        """Compute the means and the mass matrices on some regions with the plain rule."""
        parts = [self._integrate_portion(portion, datum) for portion in quadrature.portions(ids)]
        low, high, varying, masses = map(np.concatenate, zip(*parts, strict=True))
        if len(varying):
            self._store(varying, masses)
        if not quadrature.on_facets:
            self.warnings |= find_jumps(datum, quadrature.space.mesh, ids, low, high)

    def _integrate_portion(self, portion: Portion, datum: Datum) -> tuple[Array, ...]:
        """Record the means on a portion.

        Returns:
            The least and the largest values in each region, the regions in which the coefficient
            varies, and their mass matrices.
        """
        integrator, sites = portion
        ids = integrator.ids
        read = datum.bind(sites)
        with collective(sites.mesh.comm):
            values = read([0.0])[0]
            datum.check_pointwise(sites, 0.0, values)
        moments = integrator.moments(values)
        means = moments[..., 0]
        rest = integrator.means(np.einsum("kn,kn->n", values, values)) - (moments**2).sum((1, 2))
        self.unresolved[ids] = rest.clip(0) / ((means**2).sum(axis=1) + np.finfo(float).tiny)
        self.means[ids] = means.reshape(-1, *self.means.shape[1:])
        low, high = integrator.extremes(values)
        varies = (high - low).max(axis=1) > 1e-12 * np.abs(means).max(axis=1)
        return low, high, ids[varies], integrator.mass(values, varies)

    def _refine(self, quadrature: Quadrature, ids: Ints, datum: Datum) -> None:
        """Recompute the means and the mass matrices where the plain rule is not accurate enough."""

        def masses(integrator: Integrator, _: Ints, values: list[Floats], *__: Floats) -> Floats:
            return integrator.mass(values[0][0])

        def means(integrator: Integrator, _: Ints, values: list[Floats], *__: Floats) -> Floats:
            return integrator.means(values[0][0, 0])

        rough = quadrature.at_time([(ids, (datum,))], means, (), 0.0).rough_in_space
        if on_any_rank(quadrature.space.mesh.comm, rough):
            ids = np.flatnonzero(rough)
            shape = self._masses.shape[2:]
            integrals = quadrature.at_time([(ids, (datum,))], masses, shape, 0.0)
            self._store(ids, integrals.values[ids])
            self.refined_rules[datum] = integrals.used[0], integrals.rough_in_space
            self.means[ids] = self._masses[self.slots[ids], ..., 0, 0]
            self.rough[ids] = True

    def _store(self, ids: Ints, masses: Floats) -> None:
        self.slots[ids] = len(self._masses) + np.arange(len(ids))
        self._masses = np.concatenate([self._masses, masses.reshape(-1, *self._masses.shape[1:])])

    def scale(self, ids: Ints, factor: float) -> None:
        """Multiply the coefficient on the regions ``ids`` by a factor, in place."""
        self.means[ids] *= factor
        self.sizes[ids] *= factor
        slots = self.slots[ids]
        self._masses[slots[slots >= 0]] *= factor

    def with_means(self, regions: list[tuple[Ints, Floats]]) -> "Coefficient":
        """Return a copy in which some constant parts have a value for each region, and no datum.

        Args:
            regions: Pairs of the very array of regions that a part has, and their values.
        """
        if not regions:
            return self
        changed = copy(self)
        changed.means = self.means.copy()
        for ids, means in regions:
            changed.means[ids] = means.reshape(len(ids), *self.means.shape[1:])
            changed.parts = [(own, () if own is ids else data) for own, data in changed.parts]
        changed.sizes = np.einsum("nii->n", changed.means) / self.means.shape[1]
        return changed

    def mass(self, ids: Ints) -> Floats:
        """Return the mass matrices, weighted by each component: ``(n, rows, rows, a, a)``."""
        mass = self.means[ids, :, :, None, None] * np.eye(self._masses.shape[-1])
        slots = self.slots[ids]
        mass[slots >= 0] = self._masses[slots[slots >= 0]]
        return mass

    def multiply(self, vectors: Floats, ids: Ints) -> Floats:
        """Multiply polynomials ``(n, ..., rows, a)`` on the regions ``ids`` by the coefficient.

        The result is the projection of the product onto the basis.
        """
        product = np.einsum("nij,n...ja->n...ia", self.means[ids], vectors)
        if self.varies:
            varies = self.slots[ids] >= 0
            masses = self._masses[self.slots[ids[varies]]]
            product[varies] = np.einsum("nijab,n...jb->n...ia", masses, vectors[varies])
        return product

"""The cells whose conductivity is a law that has no Kirchhoff potential.

Such a law gives matrices, or takes the place and the time. The solve reads it at nodes. This module
reads it for the scales of a medium, and for the output.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Law, NoValue, Table
from dolfinx_stvem.physics.matrices import as_matrices, summary
from dolfinx_stvem.quadrature.nodes import radau_nodes
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import collective, reduce

#: A law first gets so many temperatures. No matrix has as many rows, so no shape is ambiguous.
_UNAMBIGUOUS = 5

#: The slope of a law is a difference over this share of the temperature.
_DIFFERENCE = 2.0**-25


class LocalConductivity(Law):
    """A law of the conductivity that has no Kirchhoff potential, on a mesh of some dimension.

    Its :meth:`components` are the conductivity. Its numbers are only their :func:`.summary`, for
    the searches for the range, the bends and the pulses of a law.

    Args:
        law: The law.
        rows: The dimension of the mesh if the law gives matrices, and else 1.
    """

    def __init__(self, law: Law, rows: int) -> None:
        vars(self).update(vars(law))
        self.rows = rows
        if law.table:
            u = law.table.temperatures
            self.table = Table(u, summary(law.components(u)))

    def components(self, u: Floats, x: Floats | None = None, t: float = 0.0) -> Floats:
        values = super().components(u, x, t)
        if len(values) == self.rows**2:
            return values
        return np.eye(self.rows).reshape(-1, 1) * super()._numbers(values)

    def _numbers(self, components: Floats) -> Floats:
        numbers = summary(components)
        if self.timed:  # a wrong value is refused at the nodes, which know the temperature
            return np.where(np.isfinite(numbers), numbers, 0)
        return np.where(self._allowed(components), numbers, np.nan)


class ConductingCells:
    """The cells of one law of the conductivity.

    Args:
        law: The law.
        quadrature: The rules on the cells.
        cells: The cells.
        anchors: Typical temperatures, at one of which a function of the temperature must hold.
    """

    def __init__(
        self, law: LocalConductivity, quadrature: Quadrature, cells: Ints, anchors: list[float]
    ) -> None:
        self.law = law
        self.cells = cells
        self._space = space = quadrature.space
        self._anchors = anchors
        self._portions = {
            count: quadrature.portion(cells[space.substeps[cells] == count], compact=not law.timed)
            for count in space.all_substeps
        }

    def typical_size(self, temperatures: Floats, t: float) -> float:
        """Average the diagonal of the conductivity, given each cell's temperature, collectively."""
        mesh = self._space.mesh
        constants = np.zeros((mesh.num_cells, self._space.basis.size))
        constants[:, 0] = temperatures
        sums = np.zeros(2)
        for count, (integrator, _) in self._portions.items():
            with collective(mesh.comm):
                sizes = np.einsum("iin->n", self._at_points(count, constants, t)) / mesh.dim
            volumes = mesh.cells.measures[integrator.ids]
            sums += volumes @ integrator.means(sizes), volumes.sum()
        total, volume = reduce(mesh.comm, sums)
        return float(total / volume)

    def starting_range(self) -> LawRange | None:
        """Return the range around the start, if the law is a function of the temperature alone."""
        return None if self.law.timed or self.law.table else LawRange(self.law, self._anchors)

    def means(self, span: Span, temperature: Floats) -> Floats:
        """Average the conductivity over each cell and a slab, for a table of ``u``.

        This is collective.
        """
        mesh = self._space.mesh
        means = np.zeros((mesh.num_cells, mesh.dim**2))
        for count, t, weight, elements, in_time in self._instants(span):
            integrator, _ = self._portions[count]
            polynomials = in_time @ temperature[elements]
            with collective(mesh.comm):
                components = self._at_points(count, polynomials, t).reshape(mesh.dim**2, -1)
            means[integrator.ids] += weight * integrator.moments(components)[..., 0]
        return means[self.cells].reshape(-1, mesh.dim, mesh.dim)

    def add_means_transpose(
        self, span: Span, temperature: Floats, weights: Floats, total: Floats
    ) -> None:
        """Add the transposed derivative of :meth:`means` by the temperature. This is collective.

        Args:
            span: The slab.
            temperature: The table of the temperature.
            weights: For each cell of the mesh, the weight of the mean of its matrix's diagonal.
            total: The weights of the table.
        """
        mesh = self._space.mesh
        step = _DIFFERENCE * (reduce(mesh.comm, np.abs(temperature).max(initial=0), MPI.MAX) or 1)
        for count, t, weight, elements, in_time in self._instants(span):
            integrator, _ = self._portions[count]
            polynomials = in_time @ temperature[elements]
            with collective(mesh.comm):
                before = self._at_points(count, polynomials, t)
                polynomials[:, 0] += step
                rises = np.einsum("iin->n", self._at_points(count, polynomials, t) - before)
            slopes = integrator.moments(rises[None] / (step * mesh.dim))
            factors = weight * weights[integrator.ids, None] * in_time
            total[elements[integrator.ids]] += factors[..., None] * slopes

    def fluxes(self, temperature: Floats, gradients: Floats, t: float) -> Floats:
        """Project ``κ ∇u`` at a time, given ``u`` and its gradient on each cell of the mesh."""
        fluxes = np.zeros(gradients.shape)
        for count, (integrator, _) in self._portions.items():
            slopes = integrator.values(gradients[integrator.ids])
            products = np.einsum("ijn,jn->in", self._at_points(count, temperature, t), slopes)
            fluxes[integrator.ids] = integrator.moments(products)
        return fluxes[self.cells]

    def _instants(self, span: Span) -> Iterator[tuple[int, float, float, Ints, Floats]]:
        """Yield each node in time of the cells with each number of substeps.

        It comes as that number, the time, its weight, an element over each cell, and the values of
        the time modes.
        """
        space = self._space
        nodes = radau_nodes(space.time_degree)
        modes = legendre(space.time_degree, nodes.points).T
        for count in self._portions:
            for step, part in enumerate(span.split(count)):
                elements = np.minimum(
                    space.element_offsets[:-1] + step, len(space.element_cells) - 1
                )
                times = part.times_before_end(nodes.points)
                for t, weight, in_time in zip(times, nodes.test[0] / count, modes, strict=True):
                    yield count, t, weight, elements, in_time

    def _at_points(self, count: int, temperature: Floats, t: float) -> Floats:
        """Return the matrices at the points of the cells that have some number of substeps."""
        law, mesh = self.law, self._space.mesh
        integrator, sites = self._portions[count]
        (u,) = integrator.values(temperature[integrator.ids, None])
        values = np.empty((law.rows**2, len(u)))
        if law.timed:
            for x, part in zip(sites.portions, sites.slices, strict=True):
                if len(u[part]):
                    values[:, part] = law.checked_components(u[part], x, t)
                else:  # the function may communicate
                    law.components(np.array(self._anchors[:1]), x, t)
        elif len(u):
            values[:] = self._range(u, sites.x, t).components(u)
        return as_matrices(values) if law.rows > 1 else np.eye(mesh.dim)[..., None] * values

    def _range(self, u: Floats, x: Floats, t: float) -> LawRange:
        """Find where a law of the temperature alone holds, or name a point at which it fails."""
        try:
            return LawRange(self.law, [*self._anchors, float(u[0])])
        except NoValue:
            self.law.checked(u, x, t)
            raise


def without_potential(
    law: Law, quadrature: Quadrature, cells: Ints, anchors: list[float], t: float
) -> ConductingCells | None:
    """Return the cells of a law of the conductivity, or None if it has a Kirchhoff potential.

    This is collective.

    Args:
        law: The law.
        quadrature: The rules on the cells.
        cells: The cells.
        anchors: Typical temperatures of the cells.
        t: The time of these temperatures.
    """
    mesh = quadrature.space.mesh
    x = None
    if law.timed:
        x = quadrature.portion(cells[:1]).sites.portions[0][:, [0] * _UNAMBIGUOUS]
    with collective(mesh.comm):
        rows = _count_rows(law, anchors, x, t)
    rows = max(mesh.comm.allgather(rows))
    if rows == 1 and not law.timed:
        return None
    if rows not in (1, mesh.dim):
        raise ValueError(
            f"{law.name} gives {rows} x {rows} matrices at the temperature {anchors[0]:.6g}, but "
            f"the mesh is in {mesh.dim}D. Give matrices of the shape ({mesh.dim}, {mesh.dim})."
        )
    return ConductingCells(LocalConductivity(law, rows), quadrature, cells, anchors)


def _count_rows(law: Law, anchors: list[float], x: Floats | None, t: float) -> int:
    """Return the number of rows of a law's values, at the first anchor at which it has any."""
    errors = []
    for anchor in anchors:
        try:
            values = law.components(np.full(_UNAMBIGUOUS, float(f"{anchor:.12g}")), x, t)
        except Exception as error:
            errors.append(error)
        else:
            return len(as_matrices(values))
    raise errors[0]

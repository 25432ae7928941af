"""The contributions of the cells and of the slabs to the error of a quantity.

The error of a Galerkin method in a quantity is the bilinear form of two errors: that of the
solution and that of the adjoint. Here the terms of the highest degree in an enriched solution and
in its adjoint stand for the errors of one degree less. Those in space give the contribution of a
cell, and those in time give that of a slab. Only the storage and the diffusion are counted, since
all other terms have a lower order. The manual's page on the error of a quantity has the formulas.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.adjoint.march import BackwardMarch
from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.analysis.quantities.data_integrals import DataIntegrals
from dolfinx_stvem.analysis.quantities.narrow_facets import NarrowFacets
from dolfinx_stvem.element.polynomials import exponents, legendre_ends
from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Bools, Floats, dot
from dolfinx_stvem.util.parallel import on_any_rank, reduce

#: No error is taken to decay more slowly than by this factor, which bounds its geometric series.
SLOWEST_DECAY = 0.8

#: Where no decay is measured, as in time, one more degree is taken to leave this share of an error.
_UNKNOWN_DECAY = 0.5


class Contributions(NamedTuple):
    """The sizes of the contributions, which do not cancel.

    Attributes:
        cells: What the mesh contributes in each cell of this rank, over all slabs.
        slabs: What each step contributes, over all ranks.
        decay: For each cell, the ratio of the temperature's terms of the highest degree in space to
            those of the next lower one. It is small where the temperature is smooth.
        total: The sum of all contributions.
        saturation: The share of the total that is expected to remain with one degree more.
        unseen: The part of the total that no degree shows, since it comes from details of the
            data or of the shape, or from layers, that are far finer than the cells.
        of_jumps: The error from the integrals of data that jump within cells. It is not in the
            total, since refinement hardly reduces it.
    """

    cells: Floats
    slabs: Floats
    decay: Floats
    total: float
    saturation: float
    unseen: float
    of_jumps: float

    def explaining(self, error: float, slabs: list[SlabResult]) -> "Contributions":
        """Raise the total to at least half of a known error. This is collective.

        The total falls short if the highest terms vanish by symmetry. The rest goes to the largest
        cells and the longest steps of the solution's ``slabs``, which are the likeliest causes.
        """
        lacking = error / 2 - self.total
        if not lacking > 0:
            return self
        mesh = slabs[0].space.mesh
        of_cells = mesh.cells.measures * (mesh.diameters / mesh.size) ** 4
        of_slabs = np.array([slab.t1 - slab.t0 for slab in slabs]) ** 2
        parts = 1 if slabs[0].steady else 2
        total = self.total + lacking
        return self._replace(
            cells=self.cells + lacking / parts * of_cells / reduce(mesh.comm, of_cells.sum()),
            slabs=self.slabs + lacking / parts * of_slabs / (of_slabs.sum() or 1),
            total=total,
            saturation=(self.saturation * self.total + _UNKNOWN_DECAY * lacking) / total,
        )


def contributions(
    slabs: list[SlabResult],
    march: BackwardMarch,
    start: Snapshot,
    known: Floats,
    narrow: NarrowFacets,
) -> Contributions:
    """Split the error of an objective among the cells and the slabs. This is collective.

    Args:
        slabs: The enriched solution, which has the tensor scheme on one mesh, without substeps.
        march: The march of its adjoint, which has not begun.
        start: The state from which the solution of one degree less has started.
        known: What each cell is known to contribute at least.
        narrow: The narrow facets of the enriched space.
    """
    space = slabs[0].space
    comm, volumes = space.mesh.comm, space.mesh.cells.measures
    # How far the degree of each basis function is below the highest one of its cell.
    below = space.degrees[:, None] + 1 - exponents(space.mesh.dim, space.basis.degree).sum(axis=1)
    highest, lower = ((below == k)[:, None] for k in range(2))
    whole = (below >= 0)[:, None]
    of_cells, of_slabs = np.zeros(len(volumes)), np.zeros(len(slabs))
    unseen, crowding = np.zeros((2, len(volumes)))
    integrals = DataIntegrals(space.mesh)
    terms = np.zeros((2, len(volumes)))

    def add(parts: Floats, field: Floats) -> None:
        """Add to the cells' contributions, and count the decay of a field with that weight."""
        sizes = np.sqrt([_inner(field * modes, field) for modes in (highest, lower)])
        terms[:] += sizes * _ratio(parts + known / len(slabs), sizes[0])
        of_cells[:] += parts

    for i, adjoint in zip(reversed(range(len(slabs))), march, strict=True):
        slab, z = slabs[i], adjoint.function.cells
        in_space = _of_diffusion(slab, z, highest, lower)
        if (unresolved := slab.medium.conductivity.unresolved).any():
            unseen += volumes * unresolved * _of_diffusion(slab, z, whole, whole)
        crowding += narrow.contributions(adjoint)
        integrals.add_slab(adjoint)
        if not slab.steady:
            of_storage, in_time = _of_storage(slab, z, highest)
            in_space += of_storage
            of_slabs[i] = volumes @ in_time
            unseen += volumes * _of_layers(adjoint)
        # Even if Kirchhoff's potential has no error, a polynomial misses some of its temperature.
        field = slab.unknowns.field
        of_the_output = np.abs(_inner(field * highest, adjoint.weights.field))
        add(np.maximum(volumes * in_space, of_the_output), field)
    if not slabs[0].steady:
        integrals.add_start(adjoint)
        add(_of_the_start(start, slabs[0].before, march.weights), slabs[0].before.field[:, None])

    of_spots, of_jumps = integrals.errors()
    unseen += np.abs(crowding) + of_spots
    decay = np.minimum(_ratio(*terms), SLOWEST_DECAY)
    of_cells = np.maximum(of_cells, known) / (1 - decay)  # with the terms beyond the highest
    of_slabs[:] = reduce(comm, of_slabs)
    of_the_mesh, remaining, missed = reduce(comm, [of_cells.sum(), of_cells @ decay, unseen.sum()])
    total = of_the_mesh + of_slabs.sum()
    saturation = (remaining + _UNKNOWN_DECAY * of_slabs.sum()) / total if total else 0.0
    decay[unseen > of_cells] = SLOWEST_DECAY
    total += missed
    return Contributions(of_cells + unseen, of_slabs, decay, total, saturation, missed, of_jumps)


def _of_the_start(plain: Snapshot, enriched: Snapshot, weights: StateWeights) -> Floats:
    """Weight the difference of two projections of the initial datum, and of their quadrature."""
    states = [(state.field, state.star, state.density) for state in (plain, enriched)]
    arrays = zip(*states, (weights.field, weights.star, weights.density), strict=True)
    return np.abs(sum(dot(b - transfer(a, plain.space, enriched.space), w) for a, b, w in arrays))


def _of_diffusion(slab: SlabResult, z: Floats, modes: Bools, of_gradients: Bools) -> Floats:
    """Integrate the flux times the adjoint's gradient over each element, per volume.

    Args:
        slab: The enriched solution on a slab.
        z: The coefficients of its adjoint.
        modes: The modes of both functions that count.
        of_gradients: The modes of their gradients that count.
    """
    cells = np.arange(len(z))
    of_u, of_z = (
        slab.space.basis.gradient(table * modes, cells) * of_gradients[:, None]
        for table in (slab.potential, z)
    )
    return _energy_product(slab, of_u, of_z)


def _energy_product(slab: SlabResult, of_u: Floats, of_z: Floats) -> Floats:
    """Return the size of the integral of ``κ ∇u · ∇z`` per volume, given the two gradients."""
    fluxes = slab.medium.conductivity.means[:, None] @ of_u
    return slab.duration * np.abs(np.einsum("njia,njia->n", fluxes, of_z))


def _of_layers(adjoint: SlabAdjoint) -> Floats:
    """Weight the heat that a cell fails to take up in a layer far thinner than itself, per volume.

    A cell conducts into itself as if its layer were as thick as a polynomial needs, at any degree.
    The layer shows in the misfit ``Π^N u - Π* u``, of which only the first follows the facets.
    """
    slab, z = adjoint.result, adjoint.function
    space, cells = slab.space, np.arange(len(z.cells))
    depths = np.sqrt(slab.medium.diffusivities * slab.duration)
    shortfalls = (space.mesh.diameters / (space.degrees + 2) ** 2 / depths - 1).clip(0)
    if not on_any_rank(slab.comm, shortfalls):
        return shortfalls
    misfits = (
        slab.potential - adjoint.iterate.unknowns.cells,
        adjoint.problem.batches.field(z) - z.cells,
    )
    of_u, of_z = (space.basis.gradient(misfit, cells) for misfit in misfits)
    return shortfalls * _energy_product(slab, of_u, of_z)


def _of_storage(slab: SlabResult, z: Floats, highest: Bools) -> tuple[Floats, Floats]:
    """Test the stored heat with the adjoint's highest terms in space, and in time, per volume."""
    degree = slab.space.time_degree
    bottom, top = legendre_ends(degree)
    heat = _heat(slab, slab.unknowns.star)
    gains = (
        upwind_derivative(degree) @ heat
        - bottom[:, None] * _heat(slab.before, slab.before.star)[:, None]
    )
    # With one degree less, the heat jumps by twice the end value of its highest time mode.
    jumps = 2 * top[-1] * heat[:, -1:]
    return np.abs(_inner(gains * highest, z)), np.abs(_inner(jumps, bottom[-1] * z[:, -1:]))


def _inner(a: Floats, b: Floats) -> Floats:
    """Return the mean of the product of two tables on each element."""
    return np.einsum("nja,nja->n", a, b)


def _heat(source: SlabResult | Snapshot, star: Floats) -> Floats:
    """Return the heat per volume of a slab or a state, with the mean capacity of each cell."""
    if source.enthalpy is not None:
        return source.enthalpy
    return (source.medium.capacity.sizes * star.T).T


def _ratio(a: Floats, b: Floats) -> Floats:
    """Return ``a / b``, or 0 where ``b`` is 0."""
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)

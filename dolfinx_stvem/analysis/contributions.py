"""The contributions of the cells and of the slabs to the error of a quantity.

The error of a Galerkin method in a quantity is the bilinear form of two errors: that of the
solution and that of the adjoint. Here the terms of the highest degree in an enriched solution and
in its adjoint stand for the errors of one degree less. Those in space give the contribution of a
cell, and those in time give that of a slab. Only the storage and the diffusion are counted, since
all other terms have a lower order.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.element.polynomials import exponents, legendre_ends
from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import reduce

#: No terms are taken to decay more slowly than this.
SLOWEST = 0.8

#: One more degree in time is taken to leave this share of the error of a step.
_DECAY_IN_TIME = 0.5


class Contributions(NamedTuple):
    """The sizes of the contributions, which do not cancel.

    Attributes:
        cells: What the mesh contributes in each cell of this rank, over all slabs.
        slabs: What each step contributes, over all ranks.
        decay: For each cell, the ratio of the temperature's terms of the highest degree in space to
            those of the next lower one. It is small where the temperature is smooth.
        total: The sum of all contributions.
        saturation: The share of the total that is expected to remain with one degree more.
    """

    cells: Floats
    slabs: Floats
    decay: Floats
    total: float
    saturation: float


def contributions(slabs: list[SlabResult], adjoints: Iterable[SlabAdjoint]) -> Contributions:
    """Split the error of an objective among the cells and the slabs. This is collective.

    Args:
        slabs: The enriched solution, which has the tensor scheme on one mesh, without substeps.
        adjoints: Its adjoint on each slab, from the last to the first.
    """
    space = slabs[0].space
    comm, count = space.mesh.comm, space.mesh.num_cells
    # How far the degree of each basis function is below the highest one of its cell.
    below = space.degrees[:, None] + 1 - exponents(space.mesh.dim, space.basis.degree).sum(axis=1)
    highest, lower = ((below == k)[:, None] for k in range(2))
    of_cells, of_slabs, terms = np.zeros(count), np.zeros(len(slabs)), np.zeros((2, count))
    for i, adjoint in zip(reversed(range(len(slabs))), adjoints, strict=True):
        slab, z = slabs[i], adjoint.function.cells
        in_space = _of_diffusion(slab, z, highest, lower)
        if not slab.steady:
            of_storage, in_time = _of_storage(slab, slabs[i - 1] if i else None, z, highest)
            in_space += of_storage
            of_slabs[i] = space.mesh.cells.measures @ in_time

        # Even if Kirchhoff's potential has no error, a polynomial misses some of its temperature.
        field = slab.unknowns.field
        of_the_output = np.abs(_inner(field * highest, adjoint.weights.field))
        in_space = np.maximum(space.mesh.cells.measures * in_space, of_the_output)
        of_cells += in_space
        sizes = np.sqrt([_inner(field * modes, field) for modes in (highest, lower)])
        terms += sizes * _ratio(in_space, sizes[0])

    decay = np.minimum(_ratio(*terms), SLOWEST)
    of_cells /= 1 - decay  # for the terms beyond the highest
    of_slabs[:] = reduce(comm, of_slabs)
    of_the_mesh, remaining = reduce(comm, [of_cells.sum(), of_cells @ decay])
    total = of_the_mesh + of_slabs.sum()
    saturation = (remaining + _DECAY_IN_TIME * of_slabs.sum()) / total if total else 0.0
    return Contributions(of_cells, of_slabs, decay, total, saturation)


def _of_diffusion(slab: SlabResult, z: Floats, highest: Bools, lower: Bools) -> Floats:
    """Multiply the highest terms of the flux and of the adjoint's gradient, per volume."""
    cells = np.arange(len(z))
    of_u, of_z = (
        slab.space.basis.gradient(table * highest, cells) * lower[:, None]
        for table in (slab.potential, z)
    )
    fluxes = slab.medium.conductivity.means[:, None] @ of_u
    return slab.duration * np.abs(np.einsum("njia,njia->n", fluxes, of_z))


def _of_storage(
    slab: SlabResult, earlier: SlabResult | None, z: Floats, highest: Bools
) -> tuple[Floats, Floats]:
    """Test the stored heat with the adjoint's highest terms in space, and in time, per volume."""
    degree = slab.space.time_degree
    bottom, top = legendre_ends(degree)
    heat = _heat(slab)
    gains = upwind_derivative(degree) @ heat
    if earlier is not None:  # one degree less lacks the highest terms of the initial datum too
        gains -= bottom[:, None] * (top @ _heat(earlier))[:, None]
    # With one degree less, the heat jumps by twice the end value of its highest time mode.
    jumps = 2 * top[-1] * heat[:, -1:]
    return np.abs(_inner(gains * highest, z)), np.abs(_inner(jumps, bottom[-1] * z[:, -1:]))


def _inner(a: Floats, b: Floats) -> Floats:
    """Return the mean of the product of two tables on each element."""
    return np.einsum("nja,nja->n", a, b)


def _heat(slab: SlabResult) -> Floats:
    """Return the table of the heat per volume."""
    if slab.enthalpy is not None:
        return slab.enthalpy
    return slab.medium.capacity.sizes[:, None, None] * slab.unknowns.star


def _ratio(a: Floats, b: Floats) -> Floats:
    """Divide, with 0 where the divisor is."""
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)

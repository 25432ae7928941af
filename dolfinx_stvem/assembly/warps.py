"""Which of the facets that are not flat can keep the unknowns of flat ones."""

from collections.abc import Iterable

import numpy as np

from dolfinx_stvem.element.vem.projections import coercivity
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.support.facets import Facets
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.thin import ILL_CONDITIONED
from dolfinx_stvem.terms.common.batches import require_local_memory
from dolfinx_stvem.terms.common.stacks import Placement, StackedSpace, stacks
from dolfinx_stvem.util.arrays import Bools
from dolfinx_stvem.util.parallel import collective, on_any_rank

#: A cell may have two gradients if they keep at least this share of its coercivity.
_LEAST_COERCIVITY = 0.25


def fit_to_warps(space: Discretisation, medium: Medium) -> StackedSpace:
    """Give traces to the facets of the cells that two gradients do not suit. This is collective.

    A matrix that is not symmetric costs twice as much to store and to factorise. So all facets that
    are not flat get traces if that does not even double the entries.
    """
    if not space.two_gradients:
        return StackedSpace(space)
    facets = space.mesh.facets
    symmetric = space.with_one_gradient()
    unsuited = _has_another_form(space, medium)
    unchecked: Bools | None = None
    if on_any_rank(space.mesh.comm, unsuited):
        space = space.with_traces(_around(facets, unsuited))
    while 2 * sum(space.num_entries) < sum(symmetric.num_entries):
        require_local_memory(space)
        batches = stacks(space.stationary, medium, unchecked)
        with collective(space.mesh.comm):
            checked = list(batches)
            unsuited = _lacks_coercivity(checked, medium, space.mesh.num_cells)
        if not on_any_rank(space.mesh.comm, unsuited):
            serve_a_slab = unchecked is None and (space.decouples or space.symmetric)
            return StackedSpace(space, checked if serve_a_slab else None)
        changed = _around(facets, unsuited)
        space = space.with_traces(changed)
        unchecked = facets.of_cells.reduce(np.logical_or, changed[facets.of_cells.values])
    return StackedSpace(symmetric)


def _around(facets: Facets, cells: Bools) -> Bools:
    """Mark the facets of some cells, on all ranks that have them."""
    return np.asarray(facets.on_both_sides(cells * 1).any(axis=1))


def _has_another_form(space: Discretisation, medium: Medium) -> Bools:
    """Mark the cells whose form of diffusion needs all traces, or needs to be symmetric."""
    thin = space.thin
    if thin is None:
        return np.zeros(space.mesh.num_cells, dtype=bool)
    return thin.lifted | thin.one_sided | (thin.ratios > ILL_CONDITIONED) | medium.matrix_laws


def _lacks_coercivity(
    batches: Iterable[tuple[Placement, Stack]], medium: Medium, num_cells: int
) -> Bools:
    """Mark the cells of some batches in which two gradients keep too little coercivity."""
    lacking = np.zeros(num_cells, dtype=bool)
    for place, stack in batches:
        if stack.two_gradients:
            shares = coercivity(stack, medium.conductivity.means[place.models])
            lacking[place.cells] = shares < _LEAST_COERCIVITY
    return lacking

"""The local matrices of a batch of stacks, and what the laws of a problem change in them."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.condensation import Condensation, DecoupledCondensation
from dolfinx_stvem.element.vem.forms import conduction_matrix, on_stacks, storage_matrix
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.equations.stacks import Placement
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats


class Slopes(NamedTuple):
    """What the laws of a problem change in the tangent. None stands for no change.

    The masses have the axes of :meth:`Nodes.add_masses`. If the space decouples they are means over
    the slab, and the tangent is frozen in time.

    Attributes:
        capacity: The masses of each element, weighted by the derivative of the enthalpy.
        reaction: The same for the derivative of the sources, with the sign of a loss.
        on_boundary: The factor that takes a change of each facet unknown to one of temperature.
        on_interfaces: The factor with which the cell on either side sees each facet unknown.
    """

    capacity: Floats | None = None
    reaction: Floats | None = None
    on_boundary: Floats | None = None
    on_interfaces: Floats | None = None


NO_SLOPES = Slopes()


class Batch:
    """The matrices of a batch of stacks, per unit volume. Only their condensation has a step.

    If the space decouples, the stacks are those of its stationary part. Their matrices then act on
    each time mode alike.

    Attributes:
        rows: The facet unknowns of each cell, as the tangent numbers them.
        gauged: The positions of the cells that have a side whose flow is wanted.
        reactions: The rows of ``A`` for the facet moments of those cells.
        levels: The interior unknowns that are constant in space.
        level_moments: Their facet moments, shape ``(k, r, levels)``.
        diagonal: The diagonal of ``A``.
        conduction: It multiplies by ``A``.
        condensation: That of the tangent.
    """

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        gauged: Bools,
        nonlinear: bool,
        place: Placement,
        stack: Stack,
    ) -> None:
        self._space = space
        kappa = medium.conductivity
        weighted_mass = kappa.mass(place.models) if kappa.slots[place.models[0]] >= 0 else None
        storage = storage_matrix(stack, medium.capacity.mass(place.models)[:, 0, 0])
        conduction, self.projection = conduction_matrix(
            stack, space.scheme, kappa.means[place.models], weighted_mass
        )
        self.star = stack.star
        self.field = stack.field
        self.rows = place.dofs
        self.levels = np.flatnonzero(np.tile(stack.star.space == 0, stack.substeps))
        in_time = stack.in_time[..., : stack.star.time_degree + 1].reshape(*stack.areas.shape, -1)
        means = (stack.in_space[..., 0] > 0.5) & (stack.areas > 0)
        self.level_moments = in_time.round(14) * means[..., None]
        self.diagonal = np.einsum("kaa->ka", conduction).copy()
        self.place = (
            place.for_each_time_mode(space.moments.by_time_mode) if space.decouples else place
        )
        self.condensation = self._condensation(storage, conduction)
        self.conduction = self.condensation.conduction
        if nonlinear:
            self._matrices = storage, conduction
            self.conduction = Condensation(storage, conduction).conduction

        dofs = self.place.dofs
        self.volumes = space.mesh.cells.measures[place.models].reshape(-1, *[1] * (dofs.ndim - 1))
        self.gauged = np.flatnonzero(gauged[place.sides].any(axis=1))
        kept = self.gauged if len(conduction) > 1 else [0]
        self.reactions = conduction[kept, stack.num_interior :]
        self._gauged_volumes = self.volumes[kept]

    def twin(self) -> Batch:
        """Return a batch with the same matrices, which can be condensed for another step."""
        twin = copy(self)
        twin.condensation = copy(self.condensation)
        return twin

    def linearise(self, slopes: Slopes) -> None:
        """Put the masses of the laws into the condensation."""
        storage, conduction = self._matrices
        elements = self.place.elements[..., 0]
        reaction = None
        if slopes.capacity is not None:
            storage = on_stacks(self.star, slopes.capacity[elements], differentiate=True)
        if slopes.reaction is not None:
            reaction = on_stacks(self.star, slopes.reaction[elements], differentiate=False)
        self.condensation = self._condensation(storage, conduction, reaction)

    def on_facets(self, padded: Floats) -> Floats:
        """Return each cell's entries of an array, which may have one row for each side."""
        if padded.ndim == 1:
            return padded[self.place.dofs]
        behind = self._space.mesh.facets.signs[self.place.sides] < 0
        return padded[behind * 1, self.place.dofs]

    def add_to_sides(self, rows: Floats, total: Floats) -> None:
        """Add up the rows of the means, from rows for all facet moments of the gauged cells."""
        dofs = self.place.dofs[self.gauged]
        moments = self._space.moments
        means = moments.constant.take(dofs, mode="clip") & (dofs < len(moments))
        sides = np.broadcast_to(self.place.sides[self.gauged], dofs.shape)
        np.add.at(total, sides[means], (rows * self._gauged_volumes)[means])

    def _condensation(
        self, storage: Floats, conduction: Floats, reaction: Floats | None = None
    ) -> Condensation | DecoupledCondensation:
        if self._space.decouples:
            return DecoupledCondensation(storage, conduction, self._space.time_degree, reaction)
        return Condensation(storage, conduction, reaction)

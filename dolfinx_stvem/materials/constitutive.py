"""The constitutive relations: the fields as functions of the unknowns, and their derivative.

The terms of the equation are written in the fields, so the chain rule is applied here alone. All
maps at the nodes of a law are symmetric, which makes each its own transpose.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.kirchhoff import FacetSlopes, Kirchhoff
from dolfinx_stvem.materials.material import Material, PointValues
from dolfinx_stvem.materials.melting import logarithmic_rise_slopes
from dolfinx_stvem.materials.secants import predicted_enthalpy, secant_slopes
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Bools, Floats


class Constitutive:
    """The map from the unknowns of a slab to its :class:`Fields`.

    Args:
        space: The space.
        capacity: The capacity of the cells that are in no material.
        materials: The cells that have laws or latent heat.
        kirchhoff: The maps on the facets, if a conductivity follows a law.
        modes: The moments of the enthalpy to keep, or None for all.
    """

    def __init__(
        self,
        space: Discretisation,
        capacity: Coefficient,
        materials: Sequence[Material] = (),
        kirchhoff: Kirchhoff | None = None,
        modes: Bools | None = None,
    ) -> None:
        self.space = space
        self.capacity = capacity
        self.materials = materials
        self.kirchhoff = kirchhoff
        self.modes = None if modes is None or modes.all() else modes
        if self.modes is not None and (whole := [m for m in materials if m.keeps_all_moments]):
            self.modes = self.modes.copy()
            self.modes[np.concatenate([material.nodes.index for material in whole])] = True
        self.all_in_materials = sum(len(m.cells) for m in materials) == space.mesh.num_cells

    def on_slab(self, span: Span) -> Constitutive:
        """Return the relations with the laws read at the times of a slab."""
        if not self.materials:
            return self
        relations = copy(self)
        relations.materials = [material.on_slab(span) for material in self.materials]
        return relations

    def with_fronts(self, temperature: Floats) -> Constitutive:
        """Return the relations for a slab that starts from a temperature. This is collective."""
        relations = copy(self)
        relations.materials = [m.with_front(self.space, temperature) for m in self.materials]
        return relations

    def with_melting_over(self, width: float) -> Constitutive:
        """Return the relations of a slab with no melting range narrower than some width."""
        relations = copy(self)
        relations.materials = [material.with_melting_over(width) for material in self.materials]
        return relations

    def evaluate(self, unknowns: SlabVector) -> FieldValues:
        """Compute the fields of some unknowns. This is collective."""
        return FieldValues(self, unknowns)

    def enthalpy(self, table: Floats, at_nodes: Sequence[Floats]) -> Floats:
        """Take the moments of values in the materials, and of ``c`` times a table elsewhere."""
        cells = self.space.element_cells
        if self.all_in_materials:
            linear: Floats = np.empty(table.shape)
        elif self.capacity.varies:
            linear = self.capacity.multiply(table[:, :, None], cells)[:, :, 0]
        else:
            linear = self.capacity.sizes[cells][:, None, None] * table
        return self.put_moments(linear, at_nodes)

    def put_moments(self, table: Floats, at_nodes: Sequence[Floats]) -> Floats:
        """Overwrite a table with the moments of some values at the nodes of each material."""
        for material, values in zip(self.materials, at_nodes, strict=True):
            table[material.nodes.index] = material.nodes.moments(values)
        return table

    def truncated(self, enthalpy: Floats) -> Floats:
        """Return the moments of a table of the enthalpy that are kept."""
        return enthalpy if self.modes is None else enthalpy * self.modes


class FieldValues(Fields):
    """The fields of some unknowns, with what their derivative needs.

    Attributes:
        at_nodes: The state of each material at its nodes.
    """

    def __init__(self, relations: Constitutive, unknowns: SlabVector) -> None:
        self._relations = relations
        table = unknowns.cells
        temperature = potential = unknowns.facets
        self._facet_slopes = None
        if relations.kirchhoff:
            temperature, potential, self._facet_slopes = relations.kirchhoff(unknowns.facets)
        self.at_nodes = [material.at_nodes(table) for material in relations.materials]
        enthalpy = relations.enthalpy(table, [values.enthalpy for values in self.at_nodes])
        super().__init__(
            SlabVector(table, potential),
            relations.truncated(enthalpy),
            temperature,
            partial(_temperature, relations, table, self.at_nodes),
        )

    @cached_property
    def enthalpy_magnitudes(self) -> Floats:
        """The mean of ``|θ| dH/dθ`` over each element of a material, and 0 on the others.

        The enthalpy has the round-off of this number, which is large in a narrow melting range.
        """
        means = np.zeros(len(self.enthalpy))
        for material, at in zip(self._relations.materials, self.at_nodes, strict=True):
            sizes = material.enthalpy_magnitudes(at).mean(axis=0)
            means[material.nodes.index] = material.nodes.integrator.means(sizes)
        return means

    def add_front_weights(self, temperature: Floats, weights: Floats, total: Floats) -> None:
        """Add the derivative of the weighted enthalpy by the temperature that has set its fronts.

        Args:
            temperature: The argument of :meth:`Constitutive.with_fronts`.
            weights: The weights of the table of the enthalpy.
            total: The weights of that temperature.
        """
        for material, at in zip(self._relations.materials, self.at_nodes, strict=True):
            if material.melting:
                nodes = material.nodes
                products = nodes.values(self._relations.truncated(weights))
                products *= material.melting.width_slopes(at.temperature)
                means = nodes.integrator.means(nodes.time.test[0] @ products)
                of_cells = np.bincount(nodes.integrator.ids, means, len(total))
                total += of_cells[:, None] * logarithmic_rise_slopes(temperature)

    def derivative(self, previous: FieldDerivative | None = None) -> FieldDerivative:
        """Differentiate the fields by the unknowns.

        Args:
            previous: The derivative of the Newton step that has led here. With it, the slopes of
                the enthalpy are secants wherever a peak of the capacity makes tangents mislead.
                Without it, the derivative is exact.
        """
        slopes = previous.secants(self) if previous else [v.capacity for v in self.at_nodes]
        steps = previous.earlier_steps + 1 if previous else 0
        return FieldDerivative(self._relations, self.at_nodes, slopes, self._facet_slopes, steps)


class FieldDerivative:
    """The linear map from a change of the unknowns to the change of the fields.

    Attributes:
        space: The space.
        materials: The cells that have laws or latent heat.
        enthalpy_slopes: For each material, what stands for ``dH/dθ`` at its nodes.
        earlier_steps: The number of Newton steps that have led to it.
    """

    def __init__(
        self,
        relations: Constitutive,
        at_nodes: Sequence[PointValues] = (),
        enthalpy_slopes: Sequence[Floats] = (),
        facet_slopes: FacetSlopes | None = None,
        earlier_steps: int = 0,
    ) -> None:
        self.space = relations.space
        self.materials = relations.materials
        self.earlier_steps = earlier_steps
        self._relations = relations
        self._at_nodes = at_nodes
        self.enthalpy_slopes = enthalpy_slopes
        self._facet_slopes = facet_slopes

    def apply(self, change: SlabVector) -> Fields:
        """Return the change of the fields. This is collective."""
        temperature = potential = change.facets
        if self._facet_slopes:
            temperature, potential = self._facet_slopes.apply(change.facets)
        return Fields(
            SlabVector(change.cells, potential),
            self._relations.truncated(self._enthalpy_change(change.cells)),
            temperature,
            partial(self.temperature_change, change.cells),
        )

    def zero_fields(self) -> Fields:
        """Return new fields that are zero, for the transposes of the terms to add to."""
        space = self.space
        kirchhoff = self._relations.kirchhoff
        sides = (2,) if kirchhoff and kirchhoff.has_interfaces else ()
        potential = SlabVector(space.zeros(), np.zeros((*sides, len(space.moments))))
        return Fields(potential, space.zeros(), np.zeros(len(space.moments)), space.zeros)

    def apply_transpose(self, weights: Fields) -> SlabVector:
        """Turn weights of the fields into weights of the unknowns. This is collective."""
        cells = weights.potential.cells + self.temperature_change(weights.temperature)
        cells += self._enthalpy_change(self._relations.truncated(weights.enthalpy))
        on_facets = weights.facet_temperature, weights.potential.facets
        if self._facet_slopes:
            return SlabVector(cells, self._facet_slopes.apply_transpose(*on_facets))
        return SlabVector(cells, np.add(*on_facets))

    def temperature_change(self, table: Floats) -> Floats:
        """Return the change of the temperature that a table of changes of ``θ`` causes."""
        pairs = zip(self._relations.materials, self._at_nodes, strict=True)
        changes = [material.nodes.values(table) / at.conductivity for material, at in pairs]
        return self._relations.put_moments(table.copy(), changes)

    def mean_temperature_slopes(self) -> Floats:
        """Return the mean of ``du/dθ`` over each element."""
        return self.temperature_change(SlabVector.uniform(self.space, 1).cells)[:, 0, 0]

    def mean_facet_slopes(self) -> tuple[Floats | None, Floats | None]:
        """Return :meth:`FacetSlopes.means`, or None in place of factors that are all 1."""
        return self._facet_slopes.means() if self._facet_slopes else (None, None)

    def enthalpy_masses(self, time_modes: int, chosen: Bools | None = None) -> Floats:
        """Return each element's mass matrix, weighted by ``dH/dθ``.

        Args:
            time_modes: The number of time modes. With 1, the weight is the mean over the slab.
            chosen: Whether each element is wanted. By default, all are.

        Returns:
            An array with the axes of :meth:`Nodes.add_masses`.
        """
        relations = self._relations
        cells = relations.space.element_cells
        chosen = np.ones(len(cells), dtype=bool) if chosen is None else chosen
        cells, rows = cells[chosen], np.cumsum(chosen) - 1
        size = relations.space.basis.size
        masses = np.zeros((len(cells), time_modes, time_modes, size, size))
        if not relations.all_in_materials:
            masses[:, range(time_modes), range(time_modes)] = relations.capacity.mass(cells)[:, 0]
        for material, slopes in zip(relations.materials, self.enthalpy_slopes, strict=True):
            elements = material.nodes.index
            members = chosen[elements]
            masses[rows[elements[members]]] = material.nodes.masses(slopes, time_modes, members)
        if relations.modes is not None:
            masses *= relations.modes[chosen, :time_modes, None, :, None]
        return masses

    def unpredicted(self, values: FieldValues) -> Fields:
        """Return fields that hold an iterate's enthalpy, less what this derivative predicts."""
        relations = self._relations
        at_nodes = map(predicted_enthalpy, self._at_nodes, values.at_nodes, self.enthalpy_slopes)
        predicted = relations.enthalpy(values.potential.cells, list(at_nodes))
        difference = self.zero_fields()
        difference.enthalpy += values.enthalpy - relations.truncated(predicted)
        return difference

    def secants(self, values: FieldValues) -> list[Floats]:
        """Return the slopes of the enthalpy for the iterate that this derivative has led to."""
        of_material = partial(secant_slopes, self.space.mesh.comm, self.earlier_steps + 1)
        states = self._at_nodes, values.at_nodes
        return list(map(of_material, self._relations.materials, *states, self.enthalpy_slopes))

    def _enthalpy_change(self, table: Floats) -> Floats:
        pairs = zip(self._relations.materials, self.enthalpy_slopes, strict=True)
        changes = [slopes * material.nodes.values(table) for material, slopes in pairs]
        return self._relations.enthalpy(table, changes)


def _temperature(relations: Constitutive, table: Floats, at_nodes: list[PointValues]) -> Floats:
    """Return the table of the temperature, given that of the potential."""
    if not at_nodes:
        return table
    differences = [values.temperature - values.potential for values in at_nodes]
    return table + relations.put_moments(np.zeros(table.shape), differences)

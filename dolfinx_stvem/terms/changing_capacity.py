"""The difference between ``c ∂t u`` and the derivative of the enthalpy, if ``c`` changes in time.

Storage differentiates ``H(u(t), t)``, but the equation has the derivative of ``H(u(t), s)`` at
``s = t``. So at each node in time, this term freezes the capacity there, takes the upwind
derivative of that enthalpy, and subtracts the one of storage. So a peak of the capacity keeps its
heat, and the zero of the temperature cancels. The term is zero if the capacity ignores the time.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.materials.capacity.material import TimedMaterial
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.sampled_law import SampledLaw
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.laws import Law, NoValue
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.cells import cell_integrals
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    CellTerm,
    Forcing,
    Jacobian,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
)
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import on_any_rank

#: The user is warned if the nodes miss this share of the change that the heat makes in a slab.
_UNRESOLVED = 0.01


class ChangingCapacity(CellTerm):
    """The term ``c(u, x, t) ∂t u - ∂t H``."""

    linear = False
    symmetric = True  # it has no blocks
    reads_data = False

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        super().__init__(problem, quadrature)
        self._diagnostics = quadrature.diagnostics
        laws = problem.capacity.laws(quadrature.space.mesh)
        self._laws = [SampledLaw(law, quadrature, cells) for cells, law in laws if law.timed]

    @classmethod
    def occurs_in(cls, problem: ProblemData) -> bool:
        return any(isinstance(item, Law) and item.timed for item in problem.capacity.items)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        if context.span.steady or not self._laws:
            return SlabTerm(self, context)
        assert context.batches.medium.materials is not None
        materials = context.batches.medium.materials.on_slab(context.span).timed
        if not context.span.checked:  # otherwise the step control looks for jumps and pulses
            for material in materials:
                self._check_resolution(context, material)
        return _ChangeOnSlab(self, context, materials, self._laws)

    def forcing(self) -> Forcing:
        return Forcing()

    def _check_resolution(self, context: SlabContext, material: TimedMaterial) -> None:
        """Warn if a capacity changes so abruptly within a slab that its nodes cannot tell how."""
        span = context.span
        missed = material.missed_in_time(span, context.temperature)
        if on_any_rank(context.batches.space.mesh.comm, missed > _UNRESOLVED):
            self._diagnostics.warnings.setdefault(
                "capacity in time",
                f"{material.capacity.law.name} has a jump or a pulse within the slab "
                f"[{span.t0:g}, {span.t1:g}], which the polynomials in time cannot follow. Let "
                "slabs end at its jumps, or pass a tolerance.",
            )


class _Difference(NamedTuple):
    """The term at the nodes of a material, per substep.

    Attributes:
        material: The material.
        values: The term at the nodes.
        slopes: Its derivative at each row of nodes by ``θ`` at each row, and last by ``θ`` at the
            top of the element below, or by ``u`` before the slab: shape ``(m, m + 1, N)``.
    """

    material: TimedMaterial
    values: Floats
    slopes: Floats

    def transposed(self, weights: Floats) -> Floats:
        """Turn weights of the rows into those of the polynomial at each of the ``m + 1`` times."""
        nodes = self.material.nodes
        tests = nodes.time.test[0, :, None] * nodes.values(weights)
        return nodes.integrator.moments((self.slopes * tests[:, None]).sum(axis=0))


class _ChangeOnSlab(SlabTerm):
    def __init__(
        self,
        term: ChangingCapacity,
        context: SlabContext,
        materials: list[TimedMaterial],
        laws: list[SampledLaw],
    ) -> None:
        super().__init__(term, context)
        self._context = context
        self._laws = laws
        self._space = space = context.batches.space
        self._materials = materials
        self._before = transfer(context.before.star, context.before.space, space)

    def residuals(self, u: Fields) -> list[Residual]:
        parts = [(material, values) for material, values, _ in u.cached(self._differences)]
        return [_Stored(self._space, self._context.inverse_step * _moments(self._space, parts))]

    def linearise(self, u: Fields, picard: bool) -> Jacobian:
        return _ChangeJacobian(self._space, self._context.inverse_step, u.cached(self._differences))

    def add_start_weights(self, u: Fields, weights: SlabVector, total: StateWeights) -> None:
        for part in u.cached(self._differences):
            first = ~_has_one_below(self._space, part.material)
            below = self._context.inverse_step * part.transposed(weights.cells)[first, -1]
            total.star[part.material.nodes.integrator.ids[first]] += below

    def perturbation(self, u: Fields) -> Perturbation:
        """Multiply the rate of the temperature by what is missed of the capacity in time."""
        context, space = self._context, self._space
        modes = space.mask(space.scheme.star)
        laws = [law.on_slab(context.span, context.temperature[:, 0]) for law in self._laws]
        moments, ratio, jump = DataOscillation.of_sum([law.oscillation(modes) for law in laws])
        rates = box_derivatives(1, space.time_degree)[0].T @ u.temperature
        parts = [(m, m.nodes.values(moments) * m.nodes.values(rates)) for m in self._materials]
        return Perturbation(
            ratio, jump, _Stored(space, context.inverse_step * _moments(space, parts))
        )

    def strong_form(self, u: Fields) -> StrongForm:
        return _add_strong_form

    def _differences(self, u: Fields) -> list[_Difference]:
        table, t = u.potential.cells, self._context.before.medium.t
        for material in self._materials:
            _check(material, table)
        of_material = partial(_difference, self._space, table, self._before, t, upwind=True)
        return [part for part in map(of_material, self._materials) if part]


class _Stored(Residual):
    """Some rows of the cells, which count as stored heat."""

    def __init__(self, space: Discretisation, rows: Floats) -> None:
        self._space = space
        self._rows = rows

    def add_to(self, total: SlabVector) -> None:
        total.cells += self._rows

    def add_heat_rates(self, rates: HeatRates) -> None:
        rates.stored += cell_integrals(self._space, self._rows)


class _ChangeJacobian(Jacobian):
    def __init__(
        self, space: Discretisation, inverse_step: float, parts: list[_Difference]
    ) -> None:
        self._space = space
        self._inverse_step = inverse_step
        self._parts = parts

    def apply(self, change: Fields) -> Residual:
        table = change.potential.cells
        products = [
            (material, (slopes * _with_below(self._space, material, table)).sum(axis=1))
            for material, _, slopes in self._parts
        ]
        return _Stored(self._space, self._inverse_step * _moments(self._space, products))

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        space, table = self._space, total.potential.cells
        top = legendre_ends(space.time_degree)[1, :, None]
        for part in self._parts:
            nodes = part.material.nodes
            moments = self._inverse_step * part.transposed(weights.cells)
            table[nodes.index] += nodes.time.trial.T @ moments[:, :-1]
            later = _has_one_below(space, part.material)
            table[nodes.index[later] - 1] += top * moments[later, -1:]


def _check(material: TimedMaterial, table: Floats) -> None:
    """Raise :class:`NoValue` if the capacity has no allowed value at some node."""
    u, _ = material.to_temperature(material.nodes.values(table))
    try:
        for times, row in zip(material.times, u, strict=True):
            material.capacity.checked(row, times)
    except NoValue:
        raise
    except Exception as error:
        raise NoValue(f"{material.capacity.law.name} has raised {error!r}") from error


def _difference(
    space: Discretisation,
    table: Floats,
    before: Floats,
    t: float,
    material: TimedMaterial,
    upwind: bool,
) -> _Difference | None:
    """Evaluate the term in a material, or return None if the capacity has not changed.

    Args:
        space: The space.
        table: The table of ``θ``.
        before: The temperature on each cell at the start.
        t: The time of the capacity with which storage has measured the heat at the start.
        material: The material.
        upwind: Whether the derivative includes the jump at the bottom of each element.
    """
    nodes, capacity = material.nodes, material.capacity
    u, conductivities = material.to_temperature(_with_below(space, material, table))
    first = ~_has_one_below(space, material)[nodes.integrator.point_members]
    u[-1, first] = nodes.integrator.values(before[nodes.integrator.ids, None])[0, first]
    conductivities[-1, first] = 1
    times = [*material.times, capacity.times_before(material.times[-1], t)]
    enthalpies = [capacity.enthalpy(at) for at in times]
    for enthalpy in (enthalpies[-1], *enthalpies[:-1]):  # in the order of time
        enthalpy.cover(u)
    if all(enthalpies[0].agrees_with(other) for other in enthalpies):
        return None
    # The axes are the time of the capacity, the enthalpy or its slope, and the row of temperatures.
    frozen = np.array([enthalpy(u) for enthalpy in enthalpies])
    changes = frozen[:-1] - np.einsum("kikn->ikn", frozen)
    bottom = legendre_ends(space.time_degree)[0] * upwind
    derivative = box_derivatives(1, space.time_degree)[0].T + np.outer(bottom, bottom)
    weights = nodes.time.trial @ np.column_stack([derivative @ nodes.time.test, -bottom])
    terms = weights[:, None, :, None] * changes
    return _Difference(material, terms[:, 0].sum(axis=1), terms[:, 1] / conductivities)


def _has_one_below(space: Discretisation, material: TimedMaterial) -> Bools:
    """Tell whether each element of a material stands on another."""
    return material.nodes.index > space.element_offsets[material.nodes.integrator.ids]


def _with_below(space: Discretisation, material: TimedMaterial, table: Floats) -> Floats:
    """Evaluate a table at the nodes, and in one more row on top of the element below, if any."""
    nodes = material.nodes
    below = legendre_ends(space.time_degree)[1] @ table[nodes.index - 1]
    below *= _has_one_below(space, material)[:, None]
    return np.vstack([nodes.values(table), nodes.integrator.values(below[:, None])])


def _moments(space: Discretisation, parts: Iterable[tuple[TimedMaterial, Floats]]) -> Floats:
    """Return the table of some values at the nodes of some materials."""
    table = space.zeros()
    for material, values in parts:
        material.nodes.add_moments(values, table)
    return table


def _add_strong_form(u: SlabField, residual: StrongResidual) -> None:
    space, medium = u.space, u.medium
    assert medium.materials is not None
    of_material = partial(
        _difference, space, u.potential, u.before, medium.t, upwind=space.scheme.product
    )
    parts = [(p.material, p.values) for p in map(of_material, medium.materials.timed) if p]
    per_time = (space.substeps[space.element_cells] * u.inverse_step)[:, None, None]
    residual.cells += per_time * _moments(space, parts)

"""Advance the solution by one slab."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.equations.facet_terms import Boundary
from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.slab import Record, Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.solver.system import System, bottom_load
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Load, Sampling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import collective, reduce
from dolfinx_stvem.util.timing import stage


class Stepper:
    """Everything that slabs on one space share. Call :meth:`destroy` on all ranks when done."""

    def __init__(self, problem: HeatProblem, space: SlabSpace, settings: Settings) -> None:
        self.space = space
        self._problem = problem
        self._settings = settings
        self._system: System | None = None
        with stage("data"):
            with collective(space.mesh.comm):
                self._sampling = Sampling(space, settings.quadrature_degree)
            self._source = Load(self._sampling, problem._source.parts(space.mesh))
            self._read_materials()

    def _read_materials(self) -> None:
        self._inputs = [array.copy() for array in self._problem._material_inputs()]
        self.medium = Medium(self._problem, self._sampling)
        self._boundary = Boundary(self._problem, self.space, self._settings.quadrature_degree)

    def refresh(self) -> None:
        """Read the coefficients anew if the user has changed one."""
        pairs = zip(self._inputs, self._problem._material_inputs(), strict=True)
        changed = not all(np.array_equal(*pair) for pair in pairs)
        if self._inputs and self.space.mesh.comm.allreduce(changed):
            self.destroy()
            self._read_materials()

    def initial(self, t: float) -> Snapshot:
        """The projection of the initial datum that keeps the heat of each cell."""
        mesh = self.space.mesh
        problem = self._problem
        with stage("data"):
            parts = [
                (np.intersect1d(cells, others, assume_unique=True), (*capacity, *initial))
                for cells, capacity in problem._capacity.parts(mesh)
                for others, initial in problem._initial.parts(mesh)
            ]
            star = self.medium.temperature(self._sampling.project(parts, t))
        return Snapshot(self.space, self.medium, star, star)

    def advance(
        self,
        before: Snapshot,
        interval: tuple[float, float],
        step: float,
        first: bool,
        resumed: bool,
    ) -> Slab:
        """Solve on one slab.

        Args:
            before: The solution at its start, with the coefficients as they are now.
            interval: Start and end.
            step: Its length, the same number for all slabs that shall share a matrix.
            first: Whether ``before`` is the initial datum.
            resumed: Whether the run continues an earlier one.
        """
        space = self.space
        if self._system is None:
            if self.space._enhanced:  # the source has a cheaper rule than the initial datum
                self._sampling.release()
            self._system = System(space, self.medium, self._boundary, self._settings)
        if self._system.step != step:
            self._system.set_step(step)
        with stage("data"):
            # Solving for the difference to the mean keeps round-off and the solver's tolerance
            # relative to the variation of the temperature, not to the zero of its scale.
            level, density = excess_heat(before)
            load = bottom_load(space, transfer(density, before.space, space) / step)
            load += self._source(interval, first) * self._source_weights
            data = self._boundary.data(interval, first, level)
        unknowns, rates, iterations = self._system.solve(load, data)
        unknowns.star[:, 0, 0] += level
        unknowns.field[:, 0, 0] += level
        unknowns = replace(unknowns, facets=unknowns.facets + level * self._boundary.constant)
        record = Record(
            self._problem, self.medium, before, rates * step, iterations, first, resumed
        )
        return Slab(space, interval, unknowns, record)

    @cached_property
    def _source_weights(self) -> Floats:
        """The source meets ``Π⁰_{p-1} v``, or ``Π* v`` in the enhanced scheme."""
        space = self.space
        orders = exponents(space.mesh.dim, space._basis.degree).sum(axis=1)
        orders = orders + np.arange(space._max_degree + 1)[:, None]
        degrees, counts = (
            np.repeat(values, space._substeps)[:, None, None]
            for values in (space._degrees, space._substeps)
        )
        return (orders < degrees + space._enhanced) / counts

    def destroy(self) -> None:
        """Release the PETSc objects."""
        if self._system is not None:
            self._system.destroy()
        self._system = None


def excess_heat(snapshot: Snapshot) -> tuple[float, Floats]:
    """The mean temperature, and the heat density of the difference to it."""
    mesh = snapshot.space.mesh
    medium = snapshot.medium
    weights = medium.capacity.sizes * mesh._cells.measures
    heat, capacity = reduce(mesh.comm, [weights @ snapshot.star[:, 0], weights.sum()])
    excess = snapshot.star.copy()
    excess[:, 0] -= heat / capacity
    return heat / capacity, medium.heat_density(excess)

"""The boundary conditions of a problem, on the facet unknowns of a space."""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.physics.conditions import DirichletBC, RobinBC, claims
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.space.medium import Coefficient
from dolfinx_stvem.space.sampling import Load, Sampling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints, groups


class Boundary:
    """Arrays here have one entry for each facet unknown of the rank, or for each of ``dofs``.

    Attributes:
        dofs: The unknowns on the boundary.
        measures: For each of them, the area of its facet times its share of the slab.
        fixed: Whether each unknown of the rank is given by a Dirichlet condition.
        constant: Whether each is a mean, so that it is 1 for the function 1.
        films: Unknowns ``(n, r)`` and matrices ``(n, r, r)`` of the Robin term.
    """

    def __init__(self, problem: HeatProblem, space: SlabSpace, degree: int | None) -> None:
        facets = space.mesh._facets
        moments = space._moments
        sampling = Sampling(space, degree, on_facets=True)
        claimed = list(zip(claims(problem.bcs, space.mesh), problem.bcs, strict=True))
        self._load = Load(sampling, [(ids, bc._factors) for ids, bc in claimed])

        unknowns = moments.of_facets(facets.boundary)
        self.dofs = unknowns.values
        self._facets = unknowns.rows
        ids = facets.boundary[self._facets]
        table = moments.table[moments.rows[self.dofs]]
        self._entries = sampling.offsets[ids] + table.piece, table.time, table.space
        self.measures = facets.regions.measures[ids] * (table.end - table.start)
        self.constant = ((moments.table.time == 0) & (moments.table.space == 0))[moments.rows]
        self.fixed = np.zeros(len(moments), dtype=bool)
        for ids, bc in claimed:
            self.fixed[moments.of_facets(ids).values] = isinstance(bc, DirichletBC)

        parts = [(ids, bc._factors) for ids, bc in claimed if isinstance(bc, RobinBC)]
        film = Coefficient(sampling, parts)
        cooled = np.flatnonzero(film.sizes > 0)
        self.films: list[tuple[Ints, Floats]] = []
        for members in groups(moments.types[cooled]):
            ids = cooled[members]
            dofs = moments.of_facets(ids).values.reshape(len(ids), -1)
            table = moments.table[moments.rows[dofs[0]]]
            meet = (table.piece[:, None] == table.piece) & (table.time[:, None] == table.time)
            mass = film.mass(ids)[:, 0, 0][:, table.space[:, None], table.space]
            weights = facets.regions.measures[ids, None, None] * (table.end - table.start)
            self.films.append((dofs, mass * meet * weights))

    def data(self, interval: tuple[float, float], graded: bool, level: float) -> Floats:
        """For temperatures above ``level``: the value of each fixed unknown, else its load."""
        data = np.zeros(len(self.fixed))
        moments = self._load(interval, graded)[self._entries]
        data[self.dofs] = moments * np.where(self.fixed[self.dofs], 1, self.measures)
        return data - level * (self.constant * self.fixed + self.loss(self.constant * 1.0))

    def loss(self, unknowns: Floats) -> Floats:
        """The Robin term of some facet moments."""
        loss = np.zeros(len(self.fixed))
        for dofs, matrices in self.films:
            loss[dofs] = apply(matrices, unknowns[dofs])
        return loss

    def totals(self, fluxes: Floats) -> Floats:
        """For each boundary facet, a functional's value on the function 1 there."""
        return np.bincount(self._facets, (fluxes * self.constant)[self.dofs])

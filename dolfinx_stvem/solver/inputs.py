"""The coefficients and the data of a problem on one space, as a solve reads them."""

from collections.abc import Callable

from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.joints import fitted
from dolfinx_stvem.equations.loads import Load, SourceLoad
from dolfinx_stvem.equations.point_load import PointLoad
from dolfinx_stvem.equations.reaction import Reaction
from dolfinx_stvem.equations.stacks import Placement, slab_stacks
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.thin_cells import thin_cell_warnings
from dolfinx_stvem.physics.condition_facets import check_sheets
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import check_same, collective
from dolfinx_stvem.util.timing import stage


class Inputs:
    """A problem on a space. All methods are collective.

    Args:
        problem: What to solve.
        space: The user's space.
        degree: The degree of the rules for the data, or None for the default.
        temperatures: A temperature of each cell, if the problem has materials.

    Attributes:
        quadrature: The rules on the cells.
        reaction: The sources that are laws, or None.
        medium: The coefficients, as they were last read.
        space: The space to solve in, which may have more moments at thin cells and at conditions.
        boundary: The facet terms.
        capacity_factor: What :meth:`match_capacity` has scaled the capacity by.
        kept_stacks: The result of :meth:`stacks`, if that has been called.
    """

    def __init__(
        self,
        problem: ProblemData,
        space: Discretisation,
        degree: int | None,
        temperatures: Floats | None = None,
    ) -> None:
        self._temperatures = temperatures
        self.problem = problem
        self._degree = degree
        self.capacity_factor = 1.0
        space.mesh.check_unmoved()
        with stage("data"):
            with collective(space.mesh.comm):
                self.quadrature = Quadrature(space, degree)
            self._source = SourceLoad(problem, self.quadrature)
            check_same(space.mesh.comm, "The number of point_sources", len(problem.point_sources))
            self._points = PointLoad(problem, self.quadrature) if problem.point_sources else None
            self.reaction = Reaction(problem, self.quadrature) if problem.source.has_laws else None
            self._read_coefficients()
            check_sheets(problem.conditions, space.mesh)
            conditions = [(term.facets, (term.datum,)) for term in self.boundary.terms]
            self._watches = (
                ChangeDetector(space.mesh, problem.source.parts(space.mesh), on_facets=False),
                ChangeDetector(space.mesh, conditions, on_facets=True),
            )

    def _read_coefficients(self) -> None:
        self.kept_stacks: list[tuple[Placement, Stack]] | None = None
        self.medium = medium = Medium(self.problem, self.quadrature, self._temperatures)
        medium.scale_capacity(self.capacity_factor)
        self.space = fitted(self.problem, self.quadrature.space, medium)
        self.boundary = Boundary(self.problem, self.space, self._degree)
        self._doubts = medium.conductivity.warnings | medium.capacity.warnings
        self._doubts |= thin_cell_warnings(self.space, medium)

    def refresh(self) -> bool:
        """Read the coefficients anew if the user has changed one, and tell whether so."""
        self.space.mesh.check_unmoved()
        changed = self.medium.is_stale() or any(own.is_stale() for own in self.boundary.readings)
        if changed:
            with stage("data"):
                self._read_coefficients()
        return changed

    def match_capacity(self, earlier: Medium) -> None:
        """Do what :meth:`Medium.match_capacity` does, also for coefficients that are read later."""
        self.capacity_factor, doubts = self.medium.match_capacity(earlier)
        self._doubts |= doubts

    def stacks(self) -> list[tuple[Placement, Stack]]:
        """Return the :func:`slab_stacks`, and keep them for the solve."""
        if self.kept_stacks is None:
            stacks = slab_stacks(self.space, self.medium)
            with stage("local matrices"), collective(self.space.mesh.comm):
                self.kept_stacks = list(stacks)
        return self.kept_stacks

    def load(self, span: Span) -> Load:
        """Integrate the sources that are no laws over a slab."""
        table = self._source(span)
        if self._points is None:
            return Load(table)
        points = self._points(span, self.medium.conductivity.sizes)
        table[..., 0] += points.table[..., 0]
        return Load(table, points)

    def follow(self, span: Span, temperatures: Floats) -> None:
        """Choose the nodes of the laws on a slab, given a temperature of each cell."""
        if self.reaction:
            self.reaction.follow(span, temperatures)
        for term in self.boundary.nonlinear_terms:
            term.follow(span, temperatures)

    def readings(self, span: Span) -> list[Fingerprint]:
        """Note what the source and the boundary data are on a slab, for a later analysis."""
        t = span.t0 + 0.618 * (span.t1 - span.t0)
        return [*(watch.read(t) for watch in self._watches), *self.boundary.readings]

    def misfits(self) -> list[DataOscillation]:
        """Return those of the sources and of each condition on the last checked slab."""
        others = [own.misfit() for own in (self._points, self.reaction) if own]
        source = DataOscillation.of_sum([self._source.misfit(), *others])
        return [source, *(term.misfit() for term in self.boundary.terms)]

    def undo_point(self) -> Callable[[], None]:
        """Return a function that makes the rules for the data forget the slabs from now on."""
        undos = self.quadrature.undo_point(), self.boundary.quadrature.undo_point()

        def undo() -> None:
            for own in undos:
                own()

        return undo

    @property
    def warnings(self) -> AccuracyWarnings:
        """The reasons to distrust a result that the coefficients and the data have given so far."""
        diagnostics = self.quadrature.diagnostics, self.boundary.quadrature.diagnostics
        return self._doubts | diagnostics[0].warnings | diagnostics[1].warnings

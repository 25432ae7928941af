"""The cells whose conductivity or capacity depends on the temperature, or that have latent heat.

Their unknown is Kirchhoff's potential ``θ(u) = ∫ κ du / κ₀``, with ``κ₀`` a typical conductivity.
It is a temperature too, and conduction is linear in it. Without a law for ``κ``, it is ``u``. So it
is if the law gives matrices or takes the place and the time, since there is no potential then.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.materials.capacity.enthalpy import PointCapacity
from dolfinx_stvem.materials.capacity.material import TimedMaterial
from dolfinx_stvem.materials.conduction import ConductingCells, without_potential
from dolfinx_stvem.materials.material import Material, NodeTemperatures
from dolfinx_stvem.materials.sampled_law import is_same_everywhere
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.physics.data import Datum, Kind
from dolfinx_stvem.physics.laws import Law, PhaseChange
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.nodes import Nodes, radau_nodes
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged
from dolfinx_stvem.util.parallel import Comm, collective, distinct, extremes, on_any_rank, reduce


class Materials:
    """All materials of a problem on a space. Making them is collective.

    Args:
        problem: The problem.
        quadrature: The rules on the cells.
        temperatures: A temperature of each cell, near which the laws are first read.
        t: The time at which they are first read.

    Attributes:
        each: The materials. All ranks have the same list.
        potentials: Kirchhoff's potential of each law of the conductivity.
        potential_of_cells: The position of each cell's in that list, or -1.
        conduction: The laws of the conductivity that have no such potential.
        conductivities: The typical conductivity of each law, with its cells.
        capacities: The typical capacity of each law, with its cells.
        warnings: The warnings about laws that jump from place to place inside a cell.
    """

    def __init__(
        self, problem: ProblemData, quadrature: Quadrature, temperatures: Floats, t: float
    ) -> None:
        self._space = space = quadrature.space
        mesh = space.mesh
        self.warnings: dict[str, str] = {}
        self.potentials: list[Curve] = []
        self.potential_of_cells = np.full(mesh.num_cells, -1)
        self.conduction: list[ConductingCells] = []
        self.conductivities: list[Part] = []
        for cells, law in problem.conductivity.laws(mesh):
            anchors = _anchors(mesh, temperatures, cells)
            if local := without_potential(law, quadrature, cells, anchors, t):
                self.conduction.append(local)
                typical = local.typical_size(temperatures, t)
                if law.timed:
                    self._find_jumps(quadrature, cells, local.law, anchors[0], t, typical)
            else:
                self.potential_of_cells[cells] = len(self.potentials)
                self.potentials.append(_curve(mesh.comm, law, anchors, relative=True))
                typical = self.potentials[-1].typical
            self.conductivities.append(_part(cells, typical, Kind.DEFINITE))

        capacities = problem.capacity.regions(mesh)
        latent_heats = problem.latent_heat.regions(mesh)
        keys = (
            self.potential_of_cells + 1,
            _positions(mesh, [cells for cells, _ in capacities]),
            _positions(mesh, [cells for cells, _ in latent_heats]) + 1,
        )
        counts = len(self.potentials) + 1, len(capacities), len(latent_heats) + 1
        kinds = np.ravel_multi_index(keys, counts)
        self.each: list[Material] = []
        self.capacities: list[Part] = []
        for kind in distinct(mesh.comm, kinds):
            i, j, k = np.unravel_index(kind, counts)
            potential = self.potentials[i - 1] if i else None
            change = latent_heats[k - 1][1] if k else None
            if potential or change or isinstance(capacities[j][1], Law):
                cells = np.flatnonzero(kinds == kind)
                self._add(quadrature, cells, temperatures, t, potential, capacities[j][1], change)

    def _add(
        self,
        quadrature: Quadrature,
        cells: Ints,
        temperatures: Floats,
        t: float,
        potential: Curve | None,
        capacity: Datum | Law,
        change: PhaseChange | None,
    ) -> None:
        space = self._space
        comm = space.mesh.comm
        elements = Ragged.from_ranges(space.element_offsets[cells], space.substeps[cells]).values
        compact = is_same_everywhere(capacity)
        integrator, sites = quadrature.portion(space.element_cells[elements], compact=compact)
        nodes = Nodes(integrator, elements, radau_nodes(space.time_degree))
        anchors = _anchors(space.mesh, temperatures, cells)
        material: Material
        if isinstance(capacity, Law) and capacity.timed:
            at_points = temperatures[integrator.ids[integrator.point_members]]
            law = PointCapacity(capacity, sites, space, nodes, at_points, t, change)
            material = TimedMaterial(
                cells, nodes, potential, Curve(law.typical, anchors, change), law
            )
            self.capacities.append(_part(cells, law.typical, Kind.POSITIVE))
            self._find_jumps(quadrature, cells, capacity, anchors[0], t, law.typical)
        elif isinstance(capacity, Law):
            material = Material(cells, nodes, potential, _curve(comm, capacity, anchors, change))
            self.capacities.append(_part(cells, material.enthalpy.typical, Kind.POSITIVE))
        else:
            read = capacity.bind(sites)
            with collective(comm):
                values = read([0.0])[0, 0]
            least = float(reduce(comm, values.min(initial=np.inf), MPI.MIN))
            material = Material(cells, nodes, potential, Curve(least, anchors, change))
            if capacity.constant is None:
                material.extra_capacity = values - least
                material.given_capacity = capacity, sites
        self.each.append(material)

    def _find_jumps(
        self, quadrature: Quadrature, cells: Ints, law: Law, u: float, t: float, typical: float
    ) -> None:
        """Check a law at one temperature and one time, as a coefficient is checked."""

        def in_space(x: Floats) -> Floats:
            values = law(np.full(x.shape[1], u), x, t)
            return np.where(law.allows(values), values, typical)

        datum = Datum(law.name, in_space, timed=False, kind=Kind.POSITIVE)
        self.warnings |= Coefficient(quadrature, [(cells, (datum,))]).warnings

    @property
    def timed(self) -> list[TimedMaterial]:
        """The materials whose capacity takes the place and the time."""
        return [material for material in self.each if isinstance(material, TimedMaterial)]

    def on_slab(self, span: Span) -> Materials:
        """Return the materials with their laws read at the times of a slab."""
        materials = copy(self)
        materials.each = [material.on_slab(span) for material in self.each]
        return materials

    def match(self, capacities: Floats) -> None:
        """Scale a capacity that varies in space, so that it has a given mean on each cell."""
        for material in self.each:
            if material.extra_capacity is not None:
                integrator = material.nodes.integrator
                values = material.extra_capacity + material.enthalpy.typical
                factors = capacities[integrator.ids] / integrator.means(values)
                values *= factors[integrator.point_members]
                material.extra_capacity = values - material.enthalpy.typical
                largest = np.abs(factors - 1).max(initial=0)
                material.rescaled_by += float(reduce(self._space.mesh.comm, largest, MPI.MAX))

    def law_numbers(self) -> Ints:
        """Number the law of each cell's conductivity, with -1 where it has none."""
        numbers = self.potential_of_cells.copy()
        for number, region in enumerate(self.conduction, len(self.potentials)):
            numbers[region.cells] = number
        return numbers

    def magnitude(self) -> float:
        """Return the largest :attr:`Curve.magnitude` of any law. This is collective."""
        largest = max((curve.magnitude for curve in self._curves), default=0.0)
        return float(reduce(self._space.mesh.comm, largest, MPI.MAX))

    def check_functions(self) -> None:
        """Raise the error that a user's function has had on any rank. This is collective."""
        with collective(self._space.mesh.comm):
            for curve in self._curves:
                if curve.range:
                    curve.range.check_function()

    @property
    def _curves(self) -> list[Curve]:
        return [*self.potentials, *(material.enthalpy for material in self.each)]

    def is_stale(self) -> bool:
        """Tell whether the user has changed the function of a law. This is collective."""
        comm = self._space.mesh.comm
        with collective(comm):
            stale = [curve.is_stale() for curve in self._curves]
        return on_any_rank(comm, stale) or any(m.capacity.is_stale() for m in self.timed)

    def potential(self, temperature: Floats) -> Floats:
        """Project ``θ`` of a polynomial ``(cells, a)`` on each cell."""
        return self._project(Material.to_potential, temperature, temperature.copy())

    def enthalpy(self, temperature: Floats, elsewhere: Floats) -> Floats:
        """Project ``H`` of a polynomial on each cell, into an array that has that of the others."""
        return self._project(lambda material, u: material.to_enthalpy(u)[0], temperature, elsewhere)

    def temperatures(self, field: Floats, star: Floats) -> tuple[Floats, Floats]:
        """Turn the tables of ``Π^N θ`` and of ``Π* θ`` into those of the temperature."""
        results = field.copy(), star.copy()
        for material in self.each:
            if material.potential:
                NodeTemperatures(material, field, star).add_differences(*results)
        return results

    def potential_weights(
        self, field: Floats, star: Floats, of_field: Floats, of_star: Floats
    ) -> tuple[Floats, Floats]:
        """Turn weights of the :meth:`temperatures` of two tables into weights of those tables."""
        results = of_field.copy(), of_star.copy()
        for material in self.each:
            if material.potential:
                NodeTemperatures(material, field, star).add_transpose(*results)
        return results

    def relative_conductivities(self, temperatures: Floats, cells: Ints) -> Floats:
        """Return ``κ / κ₀`` for one temperature in each of some cells."""
        ratios = np.ones(len(cells))
        for position, potential in enumerate(self.potentials):
            chosen = self.potential_of_cells[cells] == position
            ratios[chosen] = potential(temperatures[chosen])[1]
        return ratios

    def _project(
        self, function: Callable[[Material, Floats], Floats], temperature: Floats, result: Floats
    ) -> Floats:
        for material in self.each:
            integrator = material.nodes.integrator
            values = function(material, integrator.values(temperature[integrator.ids, None]))
            result[integrator.ids] = integrator.moments(values)[:, 0]
        return result


def _curve(
    comm: Comm,
    law: Law,
    anchors: list[float],
    change: PhaseChange | None = None,
    relative: bool = False,
) -> Curve:
    """Make the :class:`Curve` of a user's law on all ranks, or raise an error on all."""
    with collective(comm):
        curve = Curve(law, anchors, change, relative)
    if len(set(comm.allgather(curve.anchor))) > 1:
        raise ValueError(
            f"{law.name} has a value at the temperature {anchors[0]:.6g} on some ranks only. Give "
            "all ranks the same function."
        )
    return curve


def _anchors(mesh: MeshData, temperatures: Floats, cells: Ints) -> list[float]:
    """List temperatures that a law may hold at: the mean of some cells, and then extreme ones."""
    volumes = mesh.cells.measures[cells]
    total, volume = reduce(mesh.comm, [volumes @ temperatures[cells], volumes.sum()])
    others = (*extremes(mesh.comm, temperatures[cells]), *extremes(mesh.comm, temperatures))
    return [float(u) for u in (total / volume, *others)]


def _part(cells: Ints, typical: float, kind: Kind) -> Part:
    return cells, (Datum("a law", typical, timed=False, kind=kind),)


def _positions(mesh: MeshData, regions: list[Ints]) -> Ints:
    """Return the position of each cell's region in a list, or -1."""
    positions = np.full(mesh.num_cells, -1)
    for position, cells in enumerate(regions):
        positions[cells] = position
    return positions

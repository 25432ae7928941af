"""Random combinations of a scheme, a mesh, physics, a driver and a solver, in any units."""

import os
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from meshes import distorted, halves, scatter, tags

import dolfinx_stvem as stvem

SCHEMES = [("tensor", 0), ("tensor", 1), ("standard", 1), ("standard", 2), ("enhanced", 1)]
MESHES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "stairs": 2, "hexahedron": 3}
DRIVERS = ["given steps", "substeps", "resumed", "tolerance", "steady", "adaptive"]

#: The inputs that may follow a law, and the other parts that a problem may have.
LAWS = ["conductivity", "capacity", "source", "inflow", "film", "emissivity", "conductance"]
PARTS = ["latent heat", "radiation", "contact", "held", "point source", "axial"]

#: In the units of 1, the body starts near 20 degrees and warms by about 10 within these times.
TIMES = np.array([0, 0.1, 0.3])
RISE = 10.0


class Units(NamedTuple):
    """The numbers that stand for a length, a time, a degree and a heat of 1, and for 0 degrees."""

    length: float = 1.0
    time: float = 1.0
    degree: float = 1.0
    heat: float = 1.0
    zero: float = 0.0

    def temperature(self, celsius):
        return self.zero + self.degree * np.asarray(celsius)[()]


ONES = Units()


@dataclass(frozen=True)
class Case:
    """One combination. With a ``variation`` of 0, its laws are constant."""

    scheme: tuple[str, int]
    mesh: str
    driver: str
    solver: str
    laws: tuple[str, ...]
    parts: tuple[str, ...]
    variation: float = 1.0
    units: Units = ONES

    def __str__(self):
        words = *self.scheme, self.mesh, self.driver, self.solver, *self.laws, *self.parts
        return ",".join(map(str, words))

    @property
    def dim(self):
        return MESHES[self.mesh]

    @property
    def axial(self):
        return "axial" in self.parts and self.dim < 3

    @property
    def tolerance(self):
        """The older schemes are of first order in time on such coarse meshes."""
        return RISE / (100 if self.scheme[0] == "tensor" else 20)

    def generated(self, t0, t1):
        """The heat of the sources between two times, in the units of 1, if they are no law."""
        volume = np.pi if self.axial else 1
        return 20 * volume * (t1 - t0 + t1**2 - t0**2) + ("point source" in self.parts) * (t1 - t0)

    def polytopes(self):
        """The unit box, with the tags of ``halves``."""
        cell = "triangle" if self.mesh == "stairs" else self.mesh
        domain, tagging = halves(cell, 2 if cell in ("triangle", "hexahedron") else 4)
        if self.mesh == "stairs":
            tagging["labels"] = tags(domain, 2, lambda x: 1 + (x[1] > 0.6) + 2 * (x[0] > 0.5))
        if self.mesh == "quadrilateral":
            distorted(domain)
        domain.geometry.x[:] *= self.units.length
        return stvem.mesh.from_dolfinx(domain, **tagging)

    def problem(self):
        """The heat enters at x = 1 or x = 0, and the halves are of different materials."""
        length, time, degree, heat, _ = units = self.units
        power = heat / time
        per_volume = heat / length ** (self.dim + self.axial)
        flux = per_volume * length / time
        rows = units.temperature([15, 23, 26, 40])

        def value(name, size, factors):
            if name not in self.laws:
                return size
            return stvem.of_temperature(rows, size * np.power(factors, self.variation))

        def ambient(x, t):
            return units.temperature(25 + 5 * np.sin(10 * t / time) + x[1] / length)

        def source(x, t):
            return 20 * per_volume / time * (1 + 2 * t / time)

        def source_law(u, x, t):
            return source(x, t) * np.exp(self.variation * (rows[0] - u) / (20 * degree))

        film = value("film", 2 * flux / degree, [1, 1.5, 3, 3])
        bcs = [stvem.RobinBC(film, ambient, 2)]
        if "radiation" in self.parts:
            emissivity = value("emissivity", 0.8, [1, 1, 0.6, 0.5])
            constants = {
                "absolute_zero": min(units.temperature(-273.15), 0),
                "stefan_boltzmann": 1e-8 * flux / degree**4,
            }
            bcs.append(stvem.RadiationBC(emissivity, units.temperature(30), 2, **constants))
        if "contact" in self.parts:
            bcs.append(stvem.Contact(value("conductance", 3 * flux / degree, [1, 1, 2, 4]), 5))
        if not self.axial:
            held = stvem.DirichletBC(lambda x, t: units.temperature(20 + 30 * t / time), 1)
            inflow = stvem.NeumannBC(value("inflow", 10 * flux, [1, 1, 0.5, 0.2]), 1)
            bcs.append(held if "held" in self.parts else inflow)
        kappa, capacity = flux * length / degree, per_volume / degree
        melting = stvem.PhaseChange(5 * per_volume, *units.temperature([22, 25]))
        spot = stvem.PointSource(power, length * np.array([0.3, 0.4, 0.6][: self.dim]))
        return stvem.HeatProblem(
            conductivity={1: value("conductivity", kappa, [1, 1.2, 2, 2.5]), 2: 3 * kappa},
            capacity={1: 2 * capacity, 2: value("capacity", capacity, [1, 1, 2, 1.5])},
            source=stvem.of_temperature(source_law) if "source" in self.laws else source,
            initial=lambda x: units.temperature(20 + (x[0] / length) ** 2),
            bcs=bcs,
            latent_heat={1: melting} if "latent heat" in self.parts else None,
            symmetry="axial" if self.axial else None,
            point_sources=[spot] if "point source" in self.parts else [],
        )

    def solve(self, times=TIMES):
        """Call the driver, with times in the units of 1."""
        problem, mesh, units = self.problem(), self.polytopes(), self.units
        times = units.time * times
        scheme, degree = self.scheme
        options = {"solver": self.solver}
        if self.driver == "adaptive":
            most = 3 * stvem.SlabSpace(mesh, degree, scheme=scheme).num_dofs * len(times)
            return stvem.solve_adaptive(
                problem, mesh, times, degree, scheme=scheme, max_dofs=most, **options
            )
        substeps = 1 + (self.driver == "substeps") * (mesh.centroids[:, 0] < 0.5 * units.length)
        V = stvem.SlabSpace(mesh, degree, scheme=scheme, substeps=substeps)
        if self.driver == "steady":
            return stvem.solve_steady(problem, V, **options)
        if self.driver == "resumed":
            first = stvem.solve(problem, V, times[:2], **options).slabs
            rest = stvem.solve(problem, V, times, start=first[-1], **options).slabs
            return stvem.Solution(first + rest)
        if self.driver == "tolerance":
            options["tolerance"] = self.tolerance * units.degree
        return stvem.solve(problem, V, times, **options)

    def temperatures(self, result, times=(0.04, 0.1, 0.23, 0.3)):
        """A result at some points and times, in the units of 1."""
        units = self.units
        when = () if self.driver == "steady" else (units.time * np.array(times),)
        values = result.eval(units.length * scatter(self.dim, 12), *when)
        return (values - units.zero) / units.degree

    def but(self, **changes):
        return replace(self, **changes)


def drawn(count, seed, drivers=DRIVERS):
    """Draw cases, the same on all ranks. STVEM_EXAMPLES multiplies their number.

    Each list of choices is used up before any of its choices comes again.
    """
    rng = np.random.default_rng(seed)

    def in_turns(choices):
        while True:
            yield from (choices[i] for i in rng.permutation(len(choices)))

    def some(choices):
        return tuple(choice for choice in choices if rng.random() < 0.35)

    turns = [in_turns(c) for c in (SCHEMES, list(MESHES), drivers, ["direct", "multigrid", "auto"])]
    count *= int(os.environ.get("STVEM_EXAMPLES", "1"))
    return [Case(*map(next, turns), some(LAWS), some(PARTS)) for _ in range(count)]

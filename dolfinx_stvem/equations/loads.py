"""The right-hand side of (2.25) inside the elements, as tables per unit volume and time."""

import numpy as np

from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.equations.sampled_law import Patch, SampledLaw
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.space.data_moments import DataMoments, Misfit
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats


def upwind_load(space: Discretisation, density: Floats) -> Floats:
    """Return ``(c u⁻, v)`` on the bottom of the slab, the known part of the upwind term in (2.22).

    Args:
        space: The space of the slab.
        density: The moments of ``c u⁻`` on each cell, divided by the length of the slab.
    """
    load = space.zeros()
    bottom = legendre_ends(space.time_degree)[0]
    load[space.element_offsets[:-1]] = bottom[:, None] * density[:, None]
    return load


def upwind_rate(space: Discretisation, table: Floats, before: Floats | float) -> Floats:
    """Return the upwind derivative of a table, per slab, given its trace from below the slab."""
    jumps, _ = space.jumps_in_time(table, before)
    bottom = legendre_ends(space.time_degree)[0]
    return box_derivatives(1, space.time_degree)[0].T @ table + bottom[:, None] * jumps[:, None]


class SourceLoad:
    """The term ``(f, Π⁰_{p-1} v)_K`` of (2.25), with the scheme's test functions.

    All methods that read the source are collective.

    Attributes:
        laws: The sources that depend on the temperature.
        symmetric: Whether their tangent is symmetric in space.
    """

    def __init__(self, problem: ProblemData, sampling: Sampling) -> None:
        self._space = space = sampling.space
        self._moments = DataMoments(sampling, problem.source.parts(space.mesh))
        substeps = space.substeps[space.element_cells, None, None]
        self._modes = space.mask(space.scheme.load)
        self._weights = self._modes / substeps
        self.laws = [SampledLaw(law, sampling, ids) for ids, law in problem.source.laws(space.mesh)]
        p = space.all_degrees[-1]
        self.symmetric = not self.laws or len(space.scheme.load(p)) == len(space.scheme.star(p))
        #: The temperatures and the values at the nodes of the laws, and their slopes there.
        self._values: list[tuple[SampledLaw, Patch, Floats, Floats]] = []
        self._slopes: list[tuple[Patch, Floats]] = []

    def __call__(self, span: Span) -> Floats:
        """Return the term of the sources that are no laws on a slab."""
        return self.tested(self._moments.on(span).values)

    def tested(self, moments: Floats) -> Floats:
        """Turn the moments of a source into a load."""
        return moments * self._weights

    def misfit(self) -> Misfit:
        """Return the source's misfit on the last checked slab, with moments that are a load."""
        misfits = [own.misfit(self._modes) for own in (self._moments, *self.laws)]
        moments, unseen, jumps = zip(*misfits, strict=True)
        return Misfit(self.tested(sum(moments)), max(unseen), min(jumps))

    def moments_of_laws(self, temperature: Floats) -> Floats:
        """Return the moments of the laws for a table, and remember it for :meth:`linearise`."""
        moments = self._space.zeros()
        self._values = []
        for law in self.laws:
            for patch in law.patches:
                u = patch.nodes.values(temperature)
                values = law.values(patch, u)
                patch.nodes.add_moments(values, moments)
                self._values.append((law, patch, u, values))
        return moments

    def linearise(self) -> None:
        """Take the slopes of the laws. The methods below refer to them."""
        self._slopes = [(patch, law.slopes(patch, u, f)) for law, patch, u, f in self._values]

    def change(self, temperature: Floats) -> Floats:
        """Return what a change of the temperature does to the load."""
        moments = self._space.zeros()
        for patch, slopes in self._slopes:
            patch.nodes.add_moments(slopes * patch.nodes.values(temperature), moments)
        return self.tested(moments)

    def masses(self, modes: int) -> Floats:
        """Return the same as matrices with so many time modes, as :meth:`Nodes.add_masses` does."""
        count, _, size = self._modes.shape
        masses = np.zeros((count, modes, modes, size, size))
        for patch, slopes in self._slopes:
            patch.nodes.add_masses(slopes, masses, patch.rows)
        return masses * self._weights[:, :modes, None, :, None]

    def sensitivity(self, volumes: Floats, table: Floats) -> float:
        """Integrate the slopes times the means of a table, which is what their round-off follows."""
        if not self.laws:
            return 0.0
        means = self._space.zeros()
        means[:, 0, 0] = table[:, 0, 0]
        return float(volumes[self._space.element_cells] @ np.abs(self.change(means)[:, 0, 0]))

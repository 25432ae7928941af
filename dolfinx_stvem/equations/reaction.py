"""The sources that depend on the temperature."""

import numpy as np

from dolfinx_stvem.equations.sampled_law import Patch, SampledLaw
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats


class Reaction:
    """The term ``(f(u), Π* v)_K``, and its derivative. All methods are collective.

    With the paper's test functions ``Π⁰_{p-1} v``, a stiff sink would not damp the highest modes.

    Attributes:
        laws: The sources.
    """

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        self._space = space = quadrature.space
        self.laws = [
            SampledLaw(law, quadrature, ids) for ids, law in problem.source.laws(space.mesh)
        ]
        self._modes = space.mask(space.scheme.star)
        self._weights = self._modes / space.substeps[space.element_cells, None, None]
        #: The temperatures and the values at the nodes of the laws, and their slopes there.
        self._values: list[tuple[SampledLaw, Patch, Floats, Floats]] = []
        self._slopes: list[tuple[Patch, Floats]] = []

    def follow(self, span: Span, temperatures: Floats) -> None:
        """Choose the nodes on a slab, given a temperature for each cell."""
        for law in self.laws:
            law.follow(span, temperatures)

    def misfit(self) -> DataOscillation:
        """Return the misfit on the last checked slab, with moments that are a load."""
        misfit = DataOscillation.of_sum([law.misfit(self._modes) for law in self.laws])
        return misfit._replace(moments=self.load(misfit.moments))

    def moments(self, temperature: Floats) -> Floats:
        """Return the sources' moments for a table, and remember it for :meth:`linearise`."""
        moments = self._space.zeros()
        self._values = []
        for law in self.laws:
            for patch in law.patches:
                u = patch.nodes.values(temperature)
                values = law.values(patch, u)
                patch.nodes.add_moments(values, moments)
                self._values.append((law, patch, u, values))
        return moments

    def load(self, moments: Floats) -> Floats:
        """Turn moments into a load."""
        return moments * self._weights

    def linearise(self) -> None:
        """Take the slopes of the laws. The methods below refer to them."""
        self._slopes = [(patch, law.slopes(patch, u, f)) for law, patch, u, f in self._values]

    def change(self, temperature: Floats) -> Floats:
        """Return what a change of the temperature does to the load."""
        moments = self._space.zeros()
        for patch, slopes in self._slopes:
            patch.nodes.add_moments(slopes * patch.nodes.values(temperature), moments)
        return self.load(moments)

    def masses(self, modes: int) -> Floats:
        """Return the same as matrices with so many time modes, as :meth:`Nodes.add_masses` does."""
        count, _, size = self._modes.shape
        masses = np.zeros((count, modes, modes, size, size))
        for patch, slopes in self._slopes:
            patch.nodes.add_masses(slopes, masses, patch.rows)
        return masses * self._weights[:, :modes, None, :, None]

"""Constants and functions for problems, and the check of derivatives by them."""

import numpy as np
from dolfinx import fem
from meshes import WORLD

from dolfinx_stvem.physics.parameters.inputs import values_of


class Parameters(list):
    """It makes parameters on a DOLFINx mesh, and lists them."""

    def __init__(self, mesh):
        self.mesh = mesh

    def constant(self, value):
        self.append(fem.Constant(self.mesh, np.array(value, dtype=float)))
        return self[-1]

    def function(self, element=("P", 1), size=1.0, spread=0.3, mesh=None):
        """A function whose coefficients exceed a size by up to some share."""
        function = fem.Function(fem.functionspace(mesh or self.mesh, element))
        function.x.array[:] = size * (1 + spread * self._random(function, 0))
        self.append(function)
        return function

    def directions(self):
        """A change of each parameter, which is in proportion to its values."""
        changes = [self._random(p, 1) + 0.2 for p in self]
        changes = [(c + c.T) / 2 if c.ndim == 2 else c for c in changes]
        pairs = zip(self, changes, strict=True)
        return [c * np.where(values_of(p) == 0, 1, values_of(p)) for p, c in pairs]

    def slopes(self, derivatives):
        """What some derivatives predict for each of the directions."""
        slopes = []
        for p, derivative, change in zip(self, derivatives, self.directions(), strict=True):
            assert derivative.shape == values_of(p).shape
            if isinstance(p, fem.Constant):
                slopes.append(np.vdot(derivative, change))
            else:
                owned = slice(p.x.index_map.size_local * p.x.block_size)
                slopes.append(
                    p.function_space.mesh.comm.allreduce(derivative[owned] @ change[owned])
                )
        return np.array(slopes)

    def difference(self, evaluate, chosen=None, step=1e-5):
        """The central difference of a number, along the directions of all or of one parameter."""
        saved = [values_of(p).copy() for p in self]
        values = []
        for sign in (1, -1):
            for i, (p, change) in enumerate(zip(self, self.directions(), strict=True)):
                values_of(p)[...] += sign * step * change * (chosen in (None, i))
            values.append(evaluate())
            for p, old in zip(self, saved, strict=True):
                values_of(p)[...] = old
        return (values[0] - values[1]) / (2 * step)

    def check(self, derivatives, evaluate, tolerance=1e-8):
        """Compare the sum of the slopes with one difference, in which each of them must show."""
        slopes = self.slopes(derivatives)
        allowed = tolerance * np.abs(slopes).sum()
        assert np.abs(slopes).min() > 30 * allowed, slopes
        if not abs(self.difference(evaluate) - slopes.sum()) <= allowed:
            errors = np.array([self.difference(evaluate, i) for i in range(len(self))]) - slopes
            worst = np.abs(errors).argmax()
            raise AssertionError(f"parameter {worst} has {slopes[worst]}, off by {errors[worst]}")

    def _random(self, parameter, seed):
        """Numbers between 0 and 1 that are equal on the ranks that share them."""
        position = next((i for i, p in enumerate(self) if p is parameter), len(self))
        rng = np.random.default_rng([seed, position])
        if isinstance(parameter, fem.Constant):
            return np.asarray(rng.random(parameter.value.shape))
        layout, size = parameter.x.index_map, parameter.x.block_size
        numbers = np.append(np.arange(*layout.local_range), layout.ghosts)
        return rng.random((layout.size_global, size))[numbers].ravel()


def total_of(share):
    """The sum of a number over the ranks."""
    return WORLD.allreduce(float(share))

"""The cells or the facets of a body of revolution, given by those of its section."""

import numpy as np

from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.cells.symmetry import Symmetry
from dolfinx_stvem.util.arrays import Floats, Ints, classify


class Revolved(Regions):
    """Regions whose measures, rules and means have the weight of a symmetry.

    The frames and the centroids are those of the section. A facet on the axis has the measure 0.
    Its means are taken without the weight, so that it has a basis like any other.

    Args:
        section: The regions in the section.
        symmetry: How they are revolved.
        round_off: The largest radius that counts as 0.
    """

    symmetry: Symmetry

    def __init__(self, section: Regions, symmetry: Symmetry, round_off: float = 0.0) -> None:
        vars(self).update(vars(section))
        self._section = section
        self.symmetry = symmetry
        radii = section.members.reduce(np.maximum, section.pieces.nodes[..., 0].max(axis=1))
        self._on_axis = (radii <= round_off) & (self.dim < self.gdim)
        self.models, self.kinds = classify(section.kinds, self.origin[:, 0])
        measures = np.empty(len(self.models))
        for rule in self.rules(self.models, 0):
            measures[rule.batch.members] = rule.measures
        self.measures = np.where(self._on_axis, 0, measures[self.kinds])

    def weigh(self, ids: Ints, offsets: Floats, weights: Floats) -> Floats:
        factors = self.symmetry.weight(self.origin[ids, :1] + offsets[..., 0])
        return weights * np.where(self._on_axis[ids, None], 1, factors)

    @property
    def centroids(self) -> Floats:
        return self._section.centroids

    @property
    def frames(self) -> Frames:
        return self._section.frames

    @property
    def inertia_boxes(self) -> Frames:
        return self._section.inertia_boxes

    def frames_in_space(self, ids: Ints) -> Frames:
        return self._section.frames_in_space(ids)

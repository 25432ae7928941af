"""The error that comes from the integrals of data which jump or peak within the cells.

The rules that adapt to a datum end at a fixed tolerance, and are the same at every degree. So their
error is measured by other rules on the same fragments, and weighted by the adjoint. The data are
the sources, the inflows and the initial temperature.
"""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.quadrature.rules import Quadrature, RuleChoices
from dolfinx_stvem.quadrature.search.fragment_stats import in_parts
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import collective, reduce

#: The degrees of the other rules differ by so much. One alone often agrees by chance at a jump.
_OTHER_DEGREES = -2, 2, 4

#: The data are smooth if the two highest rules differ by less than this share of the error.
_SMOOTH = 0.4


class DataIntegrals:
    """The effect of a run's refined rules on an objective. All methods are collective."""

    def __init__(self, mesh: MeshData) -> None:
        self._comm = mesh.comm
        #: The change that each other rule causes in each cell.
        self._effects = np.zeros((len(_OTHER_DEGREES), mesh.num_cells))
        self._of_constant_data: dict[Datum, Floats] = {}

    def add_slab(self, adjoint: SlabAdjoint) -> None:
        """Add the sources and the inflows of a slab, as they are in its middle."""
        problem, slab = adjoint.problem, adjoint.result
        z, rules, t = adjoint.function, slab.estimator_data, (slab.t0 + slab.t1) / 2
        for datum in problem.data.source.data:
            errors = self._errors(problem.quadrature, rules.cell_rules, datum, t)
            self._effects += slab.duration * errors * z.cells[:, 0, 0]
        for term in problem.conditions.terms:
            if not term.has_ambient:
                errors = self._errors(term.quadrature, rules.facet_rules, term.datum, t)
                means = z.facets[slab.space.moments.offsets[term.facets]]
                effects = slab.duration * term.scale * errors[:, term.facets] * means
                np.add.at(self._effects.T, slab.space.mesh.facet_cells[term.facets], effects.T)

    def add_start(self, first: SlabAdjoint) -> None:
        """Add the initial datum, given the first slab."""
        problem, slab = first.problem, first.result
        z = first.function.cells[:, :, 0] @ legendre_ends(slab.space.time_degree)[0]
        for datum in problem.data.initial_data:
            errors = self._errors(problem.quadrature, {}, datum, slab.t0)
            self._effects += errors * z * slab.medium.capacity.sizes

    def errors(self) -> tuple[Floats, float]:
        """Return the error that splitting each cell reduces, and the error that jumps cause."""
        _, high, highest = self._effects
        size, gap = reduce(self._comm, np.abs([highest, highest - high]).sum(axis=1))
        if gap <= _SMOOTH * size:
            return np.abs(highest), 0.0
        return 0 * highest, float(np.abs(reduce(self._comm, self._effects.sum(axis=1))).max())

    def _errors(self, quadrature: Quadrature, rules: RuleChoices, datum: Datum, t: float) -> Floats:
        """Return by how much each other rule changes a datum's integral over each region."""
        if datum in self._of_constant_data:
            return self._of_constant_data[datum]
        errors = np.zeros((len(_OTHER_DEGREES), len(quadrature.regions)))
        of_the_slab = {data[0]: choice for (data, *_), choice in rules.items()}
        choice = of_the_slab.get(datum) or quadrature.instant_choices.get(datum.profile or datum)
        if choice and (used := choice.in_space) is not None:
            others = [replace(used, degree=used.degree + more) for more in _OTHER_DEGREES]
            integrals = np.array([_integrals(quadrature, f, datum, t) for f in (used, *others)])
            defined = np.isfinite(integrals).all(axis=0)  # elsewhere the plain rule has served
            errors[:, defined] = integrals[1:, defined] - integrals[0, defined]
        if datum.constant_in_time:
            self._of_constant_data[datum] = errors
        return errors


def _integrals(quadrature: Quadrature, fragments: Fragments, datum: Datum, t: float) -> Floats:
    """Integrate a datum over the fragments of each region."""
    mesh, integrals = quadrature.space.mesh, np.zeros(len(quadrature.regions))
    for part in in_parts(mesh.comm, fragments):
        read = datum.bind(Sites(mesh, part, quadrature.on_facets), strict=False)
        with collective(mesh.comm):
            values = read([t]).reshape(part.weights.shape)
        np.add.at(integrals, part.owners, (values * part.weights).sum(axis=1))
    return integrals

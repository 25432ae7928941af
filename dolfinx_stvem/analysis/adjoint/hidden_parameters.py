"""The search for parameters that a user's callable or law reads, where no derivative is known.

The parameters are changed a little, and the callables are read again at some points and times.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.cell_data import ByTag
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.physics.parameters import Sensitivities, inputs_of
from dolfinx_stvem.physics.parameters.inputs import Input, describe, perturbed
from dolfinx_stvem.physics.point_source import Signal
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.util.arrays import Floats, Ints

#: A callable of the time is read in the middle of at most so many slabs.
_TIMES = 16


def refuse_hidden(
    total: Sensitivities,
    problem: ProblemData,
    mesh: MeshData,
    knots: Floats,
    temperatures: Sequence[float],
) -> None:
    """Raise an error if a callable is seen to read a parameter. This is collective.

    Args:
        total: The parameters.
        problem: The problem.
        mesh: A mesh that it has been solved on.
        knots: The ends of the slabs.
        temperatures: A few temperatures that the body has had, at which to read the laws.
    """
    middles = (knots[:-1] + knots[1:]) / 2 if len(knots) > 1 else knots
    times = middles[np.unique(np.linspace(0, len(middles) - 1, _TIMES).round().astype(int))]
    readings: list[tuple[str, Fingerprint]] = []
    for item, ids, on_facets in places_of_inputs(problem, mesh):
        if datum := _as_callable(item, mesh, temperatures):
            varies_in_space = isinstance(item, Datum) or (isinstance(item, Law) and item.timed)
            part = ids if varies_in_space else ids[:1], (datum,)
            detector = ChangeDetector(mesh, [part], on_facets)
            when = times[:1] if datum.constant_in_time else times
            readings += [(item.name, detector.read(t)) for t in when.tolist()]
    if not readings:
        return
    with perturbed(total.parameters):
        stale = [(name, reading) for name, reading in readings if reading.is_stale()]
    for name, reading in stale[:1]:
        for position, parameter in enumerate(total.parameters):
            with perturbed([parameter]):
                if reading.is_stale():
                    raise ValueError(
                        f"{name} is a Python callable that reads {describe(parameter, position)} "
                        "so gradient would miss a part of the derivative. Write it with from_ufl. "
                        "A law of the temperature cannot have a parameter."
                    )


def places_of_inputs(problem: ProblemData, mesh: MeshData) -> Iterator[tuple[Input, Ints, bool]]:
    """Yield each input, the regions on which it is read, and whether those are facets."""
    selected = condition_facets(problem.conditions, mesh)
    for condition, facets in zip(problem.conditions, selected, strict=True):
        owned = facets[facets < mesh.facets.layout.size_local]
        yield from ((item, owned, True) for item in inputs_of(condition))
    everywhere = np.arange(mesh.num_cells)
    for record in vars(problem).values():
        if record is not problem.conditions:
            regions = record.regions(mesh) if isinstance(record, ByTag) else [(everywhere, record)]
            for cells, given in regions:
                yield from ((item, cells, False) for item in inputs_of(given))


def _as_callable(item: Input, mesh: MeshData, temperatures: Sequence[float]) -> Datum | None:
    """Return a datum that changes if the Python code of an input does, or None if it has none."""
    if isinstance(item, Signal):
        return Datum(item.name, partial(_of_signal, item, mesh), True) if item.is_callable else None
    if isinstance(item, Law):
        read = partial(_of_law, item, temperatures)
        return None if item.table else Datum(item.name, read, item.timed)
    datum = item.profile or item
    return datum if datum.is_callable else None


def _of_signal(signal: Signal, mesh: MeshData, x: Floats, t: float) -> float:
    return float(_mixed(signal([t], mesh)[0]))


def _of_law(law: Law, temperatures: Sequence[float], x: Floats, t: float = 0.0) -> Floats:
    total = np.zeros(x.shape[1])
    for u in temperatures:
        try:
            total += np.nan_to_num(_mixed(law.components(np.full(len(total), u), x, t)))
        except Exception:  # the law need not hold at the temperatures of other materials
            continue
    return total


def _mixed(components: Floats) -> Floats:
    """Add up the rows of an array with factors by which the changes of two do not cancel."""
    return np.sqrt(np.arange(2.0, len(components) + 2)) @ components

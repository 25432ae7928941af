"""The report of the elements that lie below the facets, or that are no part of any cell."""

from collections import Counter

import numpy as np
from scipy.sparse import csr_array

from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged, classify

#: The message for the groups of each dimension that lies below the facets.
_LOW_GROUPS = [
    f"The group(s) {{}} of {elements} are left out, as only cells and facets have tags. If their "
    "elements conduct heat, mesh them with cells."
    for elements in ("points", "lines")
]
_LOOSE_ELEMENTS = (
    "The {} are left out, as they are no part of any cell. If they conduct heat, mesh them with "
    "cells."
)


def report_group(dim: int, tag: int, name: str | None) -> None:
    """Report a group of a dimension below that of the facets."""
    leave_out(_LOW_GROUPS[dim], repr(name) if name else str(tag))


def report_loose(shapes: Ints, corners: Ragged, cells: Ragged, ranks: Ranks) -> None:
    """Report the elements whose ``corners`` are not all vertices of one of the ``cells``."""
    # An element is judged by the rank of its first vertex, which gets the cells around that.
    route = ranks.route(corners.values[corners.offsets[:-1]] % ranks.size)
    shapes, corners = route.send(shapes), route.send_lists(corners)
    if ranks.size > 1:
        judges = cells.values % ranks.size
        pairs = classify(cells.rows, judges)[0]
        cells = ranks.route(judges[pairs]).send_lists(cells.take(cells.rows[pairs]))
    counts = Counter(shapes[_in_no_row(corners, cells)].tolist())
    for shape, count in sorted(sum(ranks.gather(counts), Counter()).items()):
        leave_out(_LOOSE_ELEMENTS, f"{count} {Shape(shape).name.lower()} element(s)")


def _in_no_row(wanted: Ragged, known: Ragged) -> Bools:
    """Mark the wanted rows whose vertices are not all in one of the known rows."""
    if len(wanted) == 0 or len(known) == 0:
        return np.ones(len(wanted), dtype=bool)
    columns = np.unique(wanted.values)

    def incidence(rows: Ragged) -> csr_array:
        kept = np.isin(rows.values, columns)
        where = rows.rows[kept], columns.searchsorted(rows.values[kept])
        entries = np.ones(len(where[0]), dtype=bool), where
        return csr_array(entries, shape=(len(rows), len(columns))).astype(np.int32)

    vertices = incidence(wanted)
    shared = (vertices @ incidence(known).T).max(axis=1).toarray().ravel()
    return shared < np.diff(vertices.indptr)

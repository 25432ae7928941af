"""The clusters of the cells of a DOLFINx mesh that become the polytopes of an agglomerate."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.geometry.clustering.agglomeration import agglomerates, apart_at_sheets
from dolfinx_stvem.geometry.clustering.graph import BoundaryFacets, CellGraph
from dolfinx_stvem.geometry.primitives.cells import centres_and_volumes, check_cells
from dolfinx_stvem.geometry.primitives.simplices import facet_normals
from dolfinx_stvem.mesh.build.sizes import Size, sizes_at
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import neighbours_of
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, dot, in_3d, lengths, sum_rows
from dolfinx_stvem.util.parallel import Comm, collective, first_index, reduce


def merged_labels(mesh: Mesh, marks: bg.Marks, size: Size) -> Ints:
    """Label the cells so that each label joins about ``size`` of their present polytopes."""
    first, polytopes = classify(marks.labels)
    centres, volumes = _centres_and_volumes(mesh)
    boundary = _boundary_facets(mesh, centres)
    boundary = boundary._replace(cells=polytopes[boundary.cells])
    centres = sum_rows(polytopes, centres, len(first)) / np.bincount(polytopes)[:, None]
    sizes = sizes_at(mesh.comm, size, marks.lifted(in_3d(centres).T))

    front, back, local_facets = bg.shared_facets(mesh)
    on_sheet = sheet_codes(mesh.comm, marks)[marks.facet_codes[front, local_facets]]
    areas = lengths(facet_normals(bg.facet_corners(mesh, front, local_facets)))
    front, back = polytopes[front], polytopes[back]
    links = np.flatnonzero(~on_sheet & (front != back))
    pairs = front[links], back[links]
    cells = CellGraph(pairs, areas[links], centres, np.bincount(polytopes, volumes))

    labels = agglomerates(cells, boundary, marks.cell_codes[first], sizes)
    labels = apart_at_sheets(cells, labels, (front[on_sheet], back[on_sheet]))
    return first_index(mesh.comm, labels.max(initial=-1) + 1) + labels[polytopes]


def _centres_and_volumes(mesh: Mesh) -> tuple[Floats, Floats]:
    """Measure the owned cells, and refuse those without a volume. This is collective."""
    corners = bg.cell_corners(mesh)
    with np.errstate(invalid="ignore"):
        centres, volumes = centres_and_volumes(corners)
    with collective(mesh.comm):
        if not (np.isfinite(volumes) & (volumes > 0)).all():
            check_cells(corners, bg.coordinates(mesh))
    return centres, volumes


def sheet_codes(comm: Comm, marks: bg.Marks) -> Bools:
    """Tell whether each code of the facets marks sheets, and not all facets of some region."""
    codes = marks.facet_codes
    count = len(marks.facet_tags.sets)
    touching, enclosed = reduce(
        comm,
        [
            np.bincount(some_codes.ravel(), minlength=count)
            for some_codes in (codes, codes[codes.all(axis=1)])
        ],
    )
    return (enclosed < touching / 2) & (np.arange(count) > 0)


def _boundary_facets(mesh: Mesh, centres: Floats) -> BoundaryFacets:
    """Return the boundary facets of the owned cells, taken as flat, given the cells' centres."""
    cells, facets = np.nonzero(neighbours_of(mesh, np.zeros(len(centres), dtype=np.int64)) < 0)
    corners = bg.facet_corners(mesh, cells, facets)
    middles = np.einsum("nvi->ni", corners) / corners.shape[1]
    areas = facet_normals(corners) / (2 if mesh.topology.dim == 3 else 1)
    return BoundaryFacets(
        cells, middles, areas * np.sign(dot(areas, middles - centres[cells]))[:, None]
    )

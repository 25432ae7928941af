"""Polytopal meshes whose polytopes are groups of the cells of a DOLFINx mesh."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_stvem.geometry.clustering.clusters import components
from dolfinx_stvem.mesh.bodies import warn_if_bodies_touch
from dolfinx_stvem.mesh.build.clustering import merged_labels
from dolfinx_stvem.mesh.build.sizes import Size, recorded
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.curved import move
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.util.arrays import Bools, Ints, classify, least_in_class
from dolfinx_stvem.util.checks import instance_of, warn
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.compat import cpp_object
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import (
    Halo,
    Route,
    collective,
    distinct,
    extremes,
    num_local,
    reduce,
)
from dolfinx_stvem.util.timing import stage

_CELL_TYPES = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


def from_dolfinx(
    mesh: Mesh,
    *,
    labels: MeshTags | None = None,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    merge_facets: bool = False,
) -> PolytopalMesh:
    """Take each cell of a DOLFINx mesh, or each label's cells, as a polytope.

    Args:
        mesh: A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra. Cells of
            second and higher order stay curved. It may also be the ``MeshData`` that DOLFINx makes
            from Gmsh, which brings its tags and their names.
        labels: Cells with the same value form one polytope. A cell without one stays by itself.
        cell_tags: The tags that materials and sources refer to.
        facet_tags: The tags that boundary conditions refer to.
        merge_facets: Whether to make one facet for each pair of neighbours, and one for each smooth
            surface and tag on a polytope's part of the boundary. See :func:`agglomerate`.

    Returns:
        The polytopes. Their background is ``mesh``, unless a label's cells lie on several ranks
        and have to move.
    """
    with stage("mesh"):
        mesh, marks = read(mesh, cell_tags, facet_tags)
        if labels is None:
            return _checked(MeshData(Background(mesh, marks), merge_facets=merge_facets))
        values, given = _tag_values(mesh, labels, mesh.topology.dim, "labels")
        owned = slice(len(marks.labels))
        unused = int(reduce(mesh.comm, values.max(initial=0), MPI.MAX)) + 1
        values = np.where(given[owned], values[owned], unused + marks.labels)
        joined = join(mesh, replace(marks, labels=values), 0.0, merge_facets)
        parts = components(bg.adjacency(joined.support.background().mesh), joined.polytopes)
        if mesh.comm.allreduce(len(np.unique(parts))) > joined.num_cells_global:
            warn(
                "The cells of some label are not connected through facets. They still form one "
                "polytope, which lets heat jump the gap: give each part its own label."
            )
        return _checked(joined)


def agglomerate(
    mesh: Mesh | PolytopalMesh,
    cells_per_polytope: Size,
    *,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    merge_facets: bool = False,
) -> PolytopalMesh:
    """Merge cells into connected polytopes that straddle neither two cell tags nor a tagged sheet.

    The polytopes are compact, and have flat facets where the mesh has planes of facets. Each rank
    merges its own cells, so the shapes depend on the number of ranks.

    Args:
        mesh: A DOLFINx mesh or ``MeshData``, as for :func:`from_dolfinx`, or a polytopal mesh with
            its tags.
        cells_per_polytope: The average number of cells of ``mesh`` in a polytope. For polytopes
            of graded sizes, give a function of the cells' centres ``x``, of the shape ``(3, n)``.
            Where it is 1 or less, the cells stay single.
        cell_tags: The tags of a DOLFINx mesh that materials and sources refer to.
        facet_tags: The tags of a DOLFINx mesh that boundary conditions refer to.
        merge_facets: Whether to make one facet for each pair of neighbours, and one for each smooth
            surface and tag on a polytope's part of the boundary. It is much faster for large
            polytopes. Otherwise only the pieces that lie in one plane are merged.

    Returns:
        The polytopes. Their background is ``mesh``, or the background of ``mesh``.

    Example:
        >>> domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 20, 20)
        >>> graded = stvem.mesh.agglomerate(domain, lambda x: 2 + 100 * x[0] ** 2)
    """
    with stage("mesh"):
        if not isinstance(mesh, PolytopalMesh):
            background, marks = read(mesh, cell_tags, facet_tags)
        elif cell_tags is None and facet_tags is None:
            given = unwrap(mesh).support.background()
            background = given.mesh
            marks = given.marks
            require_communicators(mesh.comm)
        else:
            raise TypeError("A PolytopalMesh brings its own tags: omit cell_tags and facet_tags.")
        marks = replace(marks, labels=merged_labels(background, marks, cells_per_polytope))
        joined = join(background, marks, recorded(cells_per_polytope), merge_facets)
        return PolytopalMesh(joined) if isinstance(mesh, PolytopalMesh) else _checked(joined)


def _checked(mesh: MeshData) -> PolytopalMesh:
    """Wrap a mesh that a user has made with DOLFINx, and warn if its bodies touch."""
    warn_if_bodies_touch(mesh)
    return PolytopalMesh(mesh)


def join(mesh: Mesh, marks: bg.Marks, agglomeration: float, merge_facets: bool) -> MeshData:
    """Move the cells of each label to the rank that has most of them, and make them a polytope."""
    labels, cells, counts = np.unique(marks.labels, return_inverse=True, return_counts=True)
    route = Route(mesh.comm, labels % mesh.comm.size)  # to the rank that decides on each label
    received = route.send(labels)
    majority_ranks = route.sources[least_in_class(received, -route.send(counts))]
    destinations = route.reply(majority_ranks[classify(received)[1]])[cells]
    marks = replace(marks, faces=np.full_like(marks.faces, -1))
    return MeshData(Background(*move(mesh, destinations, marks)), agglomeration, merge_facets)


def read(
    given: Any, cell_tags: MeshTags | None, facet_tags: MeshTags | None
) -> tuple[Mesh, bg.Marks]:
    """Take a user's mesh, or what DOLFINx has made from Gmsh. Tags that are passed come first."""
    if not (isinstance(given, tuple) and len(given) >= 3 and isinstance(given[0], Mesh)):
        return given, _read_marks(given, cell_tags, facet_tags)
    mesh, *gmsh_tags = given[:3]
    passed = cell_tags, facet_tags
    marks = _read_marks(
        mesh, *(a if b is None else b for a, b in zip(gmsh_tags, passed, strict=True))
    )
    groups = getattr(given, "physical_groups", {})  # DOLFINx 0.9 has no names
    dim = mesh.topology.dim
    cell_names, facet_names = (
        {name: int(tag) for name, (of, tag) in groups.items() if name and of == wanted}
        for wanted in (dim, dim - 1)
    )
    return mesh, replace(
        marks,
        cell_tags=replace(marks.cell_tags, names=cell_names),
        facet_tags=replace(marks.facet_tags, names=facet_names),
    )


def _read_marks(mesh: Mesh, cell_tags: MeshTags | None, facet_tags: MeshTags | None) -> bg.Marks:
    """Check a user's mesh and make each cell a polytope."""
    instance_of("mesh", mesh, Mesh, "Make one with dolfinx.mesh.")
    if bg.cell_name(mesh) not in _CELL_TYPES:
        raise ValueError(
            f"Cells of type {bg.cell_name(mesh)} are not supported as a background. Pass their "
            "faces to create_polytopal, or read the mesh with io.read_mesh."
        )
    require_communicators(mesh.comm)
    dim = mesh.topology.dim
    x = mesh.geometry.x
    low, high = extremes(mesh.comm, x)
    spans = high - low
    if (spans > 1e-10 * spans.max() + 8 * np.finfo(x.dtype).eps * abs(high))[dim:].any():
        raise ValueError(
            f"The mesh has cells of dimension {dim} in a space of more. Curves and surfaces are "
            "not supported: move a flat mesh to where its last coordinates are constant."
        )
    count = bg.num_owned(mesh)
    facets = bg.cell_facets(mesh)
    cell_table, cell_codes = _encode(mesh, cell_tags, dim, "cell_tags")
    facet_table, facet_codes = _encode(mesh, facet_tags, dim - 1, "facet_tags")
    return bg.Marks(
        labels=mesh.topology.index_map(dim).local_range[0] + np.arange(count),
        cell_codes=cell_codes[:count],
        facet_codes=facet_codes[facets],
        faces=np.full(facets.shape, -1),
        cell_tags=cell_table,
        facet_tags=facet_table,
        elevation=tuple(high[dim:].tolist()) if high[dim:].any() else (),
    )


def _tag_values(mesh: Mesh, tags: MeshTags, dim: int, name: str) -> tuple[Ints, Bools]:
    """Return the value of each entity of this rank, and whether it has one on any rank."""
    layout = mesh.topology.index_map(dim)
    table = np.zeros((num_local(layout), 2), dtype=np.int64)
    with collective(mesh.comm):
        instance_of(name, tags, MeshTags, "Make them with dolfinx.mesh.meshtags.")
        if tags.dim != dim:
            raise ValueError(f"{name} must mark entities of dimension {dim}, not {tags.dim}.")
        if tags.topology is not cpp_object(mesh.topology):
            raise ValueError(f"{name} belong to another mesh. Make them on this one.")
        if (tags.values != np.round(tags.values)).any():
            raise ValueError(f"{name} must have integer values.")
        table[tags.indices, 0] = tags.values
        table[tags.indices, 1] = 1
    totals, counts = Halo(layout, 2).add(table).T
    return totals // np.maximum(counts, 1), counts > 0


def _encode(mesh: Mesh, tags: MeshTags | None, dim: int, name: str) -> tuple[Tags, Ints]:
    """Return a table of a user's tags, and the code of each entity of this rank in it."""
    if tags is None:
        return Tags(), np.zeros(num_local(mesh.topology.index_map(dim)), dtype=np.int64)
    values, given = _tag_values(mesh, tags, dim, name)
    known = distinct(mesh.comm, values[given])
    table = Tags((frozenset(), *(frozenset([tag]) for tag in known)))
    return table, given * (np.searchsorted(known, values) + 1)

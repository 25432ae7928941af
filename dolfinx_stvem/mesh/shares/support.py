"""The support of a mesh, from the simplices and the tags of each rank's share."""

from collections.abc import Mapping
from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.geometry.listed.description import Tessellation
from dolfinx_stvem.geometry.tessellation.curved import curved_simplices
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.mesh.support.background import Marks
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.curved import bend
from dolfinx_stvem.mesh.support.simplices import create_simplex_mesh
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.mesh.support.tessellated import Tessellated
from dolfinx_stvem.util.arrays import Ints, Ragged
from dolfinx_stvem.util.parallel import Comm, collective, on_any_rank

_MOST_IN_32_BITS = np.iinfo(np.int32).max


def create_support(
    comm: Comm, facets: MatchedFacets, mesh: Tessellation
) -> Tessellated | Background:
    """Give the simplices their marks, and bend those of curved cells. This is collective."""
    if comm.size == 1:  # the user may free the communicator before the background is made
        comm = MPI.COMM_SELF
    share, listed = facets.share, facets.listed
    marks = _marks(comm, facets, mesh)
    sizes = np.bincount(mesh.polytopes, minlength=share.num_cells)
    labels = share.numbers_of_cells
    create = partial(
        create_simplex_mesh, comm, mesh.points, mesh.keys, mesh.simplices, labels, sizes
    )
    if share.curved:
        with collective(comm):
            degree, nodes = curved_simplices(mesh, share.curved)
        if degree > 1:
            return Background(*bend(create(), marks, degree, nodes))
    faces = Ragged.from_counts(listed.numbers, np.bincount(listed.cells, minlength=len(sizes)))
    return Tessellated(comm, mesh.points, mesh.simplices, marks, faces, listed.keys, create)


def _marks(comm: Comm, facets: MatchedFacets, mesh: Tessellation) -> Marks:
    share = facets.share
    cell_tags, cell_codes = _encoded(comm, share.cell_groups, share.cell_names, share.num_cells)
    # The last code stays 0, for the facets inside polytopes.
    count = len(facets.counts) + 1
    facet_tags, face_codes = _encoded(comm, mesh.face_groups, share.facet_names, count)
    # DOLFINx puts facet i of an interval at vertex i, and that of other simplices opposite to it.
    faces = mesh.faces[:, ::-1] if mesh.points.shape[1] == 1 else mesh.faces
    labels = share.numbers_of_cells.astype(np.int64)
    if not on_any_rank(comm, labels > _MOST_IN_32_BITS):
        labels = labels.astype(np.int32)
    return Marks(
        labels[mesh.polytopes],
        cell_codes[mesh.polytopes],
        face_codes[faces],
        faces,
        cell_tags,
        facet_tags,
        axisymmetric=share.axisymmetric,
    )


def _encoded(
    comm: Comm, groups: Mapping[int, Ints], names: Mapping[str, int], count: int
) -> tuple[Tags, Ints]:
    """Encode the members of each tag with a table of all ranks, in the narrowest integers."""
    own, codes = Tags.from_groups(groups, names, count)
    places = {tag: place for place, tag in enumerate(groups)}
    sets = sorted(
        set().union(*comm.allgather(own.sets)),
        key=lambda tags: sorted((places[tag] for tag in tags), reverse=True),
    )
    code_of = {tags: code for code, tags in enumerate(sets)}
    table = np.array([code_of[tags] for tags in own.sets], dtype=np.min_scalar_type(-len(sets)))
    return Tags(tuple(sets), own.names), table[codes]

"""The search for the tagged facets among the faces of the cells, over all ranks."""

import numpy as np

from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged, unique
from dolfinx_stvem.util.hashes import row_hashes
from dolfinx_stvem.util.parallel import Comm, Route, reduce

_NOT_FACETS = (
    "Ignored {}, because no cell has a facet with their vertices. If they are shells or links that "
    "conduct heat, that is left out: mesh them with cells."
)
_COLLAPSED = "The facet tag(s) {} are left out, as all their facets have collapsed."


def face_groups(comm: Comm, facets: MatchedFacets) -> dict[int, Ints]:
    """Return this rank's faces of each facet tag, whichever rank has listed them for the tag.

    This is collective. Tagged facets that no cell has are reported as left out.
    """
    share = facets.share
    if not share.facet_groups:
        return {}
    sizes = np.array([len(rows) for rows in share.facet_groups.values()])
    groups = Ragged.consecutive(sizes).rows
    keys = row_hashes(Ragged.concatenate(share.facet_groups.values()), facets.listed.point_keys)
    found, faces, groups_of_faces = _join(comm, keys, groups, facets.listed.keys)
    totals, missing = reduce(comm, [sizes, np.bincount(groups, ~found, len(sizes))]).astype(int)
    names = {tag: name for name, tag in share.facet_names.items()}
    members = Ragged.from_rows(groups_of_faces, len(sizes))
    faces_of_tags = {}
    for i, tag in enumerate(share.facet_groups):
        label = f"{tag} ({names[tag]!r})" if tag in names else str(tag)
        if missing[i]:
            leave_out(_NOT_FACETS, f"{missing[i]} of the {totals[i]} facets with tag {label}")
        elif totals[i] == 0:
            leave_out(_COLLAPSED, label)
        faces_of_tags[tag] = unique(faces[members.values[slice(*members.offsets[i : i + 2])]])
    return faces_of_tags


def _join(comm: Comm, keys: Ints, values: Ints, wanted: Ints) -> tuple[Bools, Ints, Ints]:
    """Look up the ``wanted`` keys among the pairs of a key and a value that all ranks have.

    Returns:
        Whether any rank wants each of the ``keys``. And for each match of a wanted key, its index
        and the value.
    """
    to_tables, to_queries = (Route(comm, some % comm.size) for some in (keys, wanted))
    known, asked = to_tables.send(keys), to_queries.send(wanted)
    order = np.argsort(known)
    starts, stops = (np.searchsorted(known[order], asked, side) for side in ("left", "right"))
    matches = Ragged.from_ranges(starts, stops - starts)
    rows, queries = order[matches.values], matches.rows
    found = to_tables.reply(np.bincount(rows, minlength=len(known)) > 0)
    back = Route(comm, to_queries.sources[queries])
    indices = to_queries.send(np.arange(len(wanted)))[queries]
    return found, back.send(indices), back.send(to_tables.send(values)[rows])

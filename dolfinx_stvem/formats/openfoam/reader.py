"""The mesh of an OpenFOAM case. Its patches and face zones tag facets, and its cell zones cells."""

from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.elements.namesakes import renamed
from dolfinx_stvem.formats.openfoam.cases import Case, MeshFiles
from dolfinx_stvem.formats.openfoam.comparison import difference
from dolfinx_stvem.formats.openfoam.polymesh import Groups, PolyMesh, read_polymesh
from dolfinx_stvem.formats.openfoam.subdomains import read_subdomains, united
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.geometry.listed.description import Description, Touching
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.geometry.tessellation.baffles import separate_baffles
from dolfinx_stvem.util.arrays import NO_INDICES, Ints, Ragged, classify, unique
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.hashes import point_hashes, row_hashes

#: The types of patches that join nothing. No heat crosses the last four, as here by default.
_UNCOUPLED = ("patch", "wall", "internal", "generic", "empty", "wedge", "symmetry", "symmetryPlane")

_POINT_ZONES = "The point zone(s) {} are left out, as only cells and facets have tags."
_SETS = (
    "The set(s) {} in polyMesh/sets are left out. If you need one as a tag, make it a zone with "
    "topoSet or setsToZones."
)
_DECOMPOSED = "The decomposed mesh in {} is left out, and the whole mesh is read. "
_WHOLE = "The whole mesh in {} is left out, and the decomposed mesh is read. "


def read(path: Path, ranks: Ranks) -> Description:
    """Read this rank's share of a case, given its folder, its polyMesh folder or a file in it."""
    case = ranks.from_first(lambda: Case(path.parent if path.is_file() else path))
    mesh = _decomposed(case, ranks) if case.decomposed else None
    folder = case.decomposed if mesh else case.whole
    assert folder is not None
    if mesh is None:
        mesh = united([read_polymesh(MeshFiles(folder))] if ranks.rank == 0 else [], ranks)
    if ranks.rank == 0:
        case.report_other_meshes(folder, mesh.cell_zones)
    leave_out(_POINT_ZONES, *mesh.point_zones)
    leave_out(_SETS, *mesh.sets)
    _warn_of_coupled_patches(mesh)
    return _described(mesh, ranks)


def _decomposed(case: Case, ranks: Ranks) -> PolyMesh | None:
    """Read the decomposed mesh, or return None if the whole mesh is to be read in its place.

    Of two meshes that differ, the whole one is read if decomposePar has made the other, from an
    earlier state of it. Otherwise the case was meshed in parallel, from the whole one.
    """
    try:
        with ranks.together():
            mesh = read_subdomains(ranks.from_first(case.subdomains), ranks)
            if not ranks.any(mesh.num_cells):
                raise ValueError("The processors have no cells. Generate the mesh first.")
    except (ValueError, OSError) as error:
        if case.whole is None:
            raise
        leave_out(f"{_DECOMPOSED}The processors do not form a mesh. {error}", str(case.decomposed))
        return None
    if case.whole is None:
        return mesh
    try:
        with ranks.together():
            part = difference(MeshFiles(case.whole), mesh, ranks)
    except (ValueError, OSError) as error:
        reason = f"The two cannot be compared. {error}"
        outdated = False
    else:
        if part is None:
            return mesh
        reason = f"The two differ in {part}."
        outdated = mesh.cell_numbers is not None
    if outdated or case.prefers_whole:
        remedy = (
            "To read the decomposed mesh, give its path. To renew it, run `decomposePar -force`."
        )
        leave_out(f"{_DECOMPOSED}{reason} {remedy}", str(case.decomposed))
        return None
    remedy = (
        "After snappyHexMesh -parallel, the whole mesh is only the background. Give the path of "
        f"the mesh that you mean: this one, or {case.decomposed}."
    )
    leave_out(f"{_WHOLE}{reason} {remedy}", str(case.whole))
    return mesh


def _warn_of_coupled_patches(mesh: PolyMesh) -> None:
    types = {name: mesh.boundary.types[name] for name in mesh.boundary.patches}
    if coupled := [f"{name!r} ({kind})" for name, kind in types.items() if kind not in _UNCOUPLED]:
        warn(
            f"Coupled patches are not supported: no heat passes through {', '.join(coupled)}. "
            "They are insulated boundaries, unless you give them a condition. To join two that "
            "touch, use stitchMesh or mergeOrSplitBaffles."
        )


def _described(mesh: PolyMesh, ranks: Ranks) -> Description:
    """List the faces of each cell, and tag them."""
    cell_numbers = mesh.cell_numbers
    if cell_numbers is None:
        cell_numbers = ranks.start(mesh.num_cells) + np.arange(mesh.num_cells)
    originals, baffles = _coinciding_faces(mesh, ranks)
    points, loops, of_face = separate_baffles(
        mesh.points, mesh.faces, baffles, cell_numbers[mesh.owners[baffles]]
    )
    point_numbers = mesh.point_numbers
    if point_numbers is not None:  # the new points belong to one side of a baffle
        point_numbers = np.append(point_numbers, np.full(len(points) - len(point_numbers), -1))

    owned = np.flatnonzero(originals == np.arange(len(originals)))
    inner = np.flatnonzero(mesh.neighbours >= 0)
    cells = np.append(mesh.owners[owned], mesh.neighbours[inner])
    sides = Ragged.from_rows(cells, mesh.num_cells)
    of_sides = of_face.take(np.append(owned, inner)[sides.values])
    face_sets = _face_sets(mesh, originals, ranks)
    facets = (loops.take(of_face.take(faces).values) for faces in face_sets.values())
    return Description(
        points,
        loops.take(of_sides.values),
        of_sides.offsets[sides.offsets],
        cell_groups=dict(enumerate(mesh.cell_zones.values(), start=1)),
        facet_groups=dict(enumerate(facets, start=1)),
        cell_names={name: tag for tag, name in enumerate(mesh.cell_zones, start=1)},
        facet_names={name: tag for tag, name in enumerate(face_sets, start=1)},
        touching=Touching.AS_LISTED,
        cell_numbers=None if point_numbers is None else cell_numbers,
        point_numbers=point_numbers,
    )


def _coinciding_faces(mesh: PolyMesh, ranks: Ranks) -> tuple[Ints, Ints]:
    """Find the faces of the patches whose vertices lie where those of another face do.

    Positions decide, since the subdomains on the two sides of a baffle do not tell whether they
    have shared its points.

    Returns:
        The face that stands for each face, and the faces that are one side of a baffle. A face
        stands for its copies in the same cell, as a partly open patch of cyclicACMI has them.
    """
    outer = np.concatenate([NO_INDICES, *mesh.boundary.patches.values()])
    loops = mesh.faces.take(outer)
    keys = row_hashes(Ragged(point_hashes(mesh.points[loops.values]), loops.offsets))
    first, copies = classify(mesh.owners[outer], keys)
    originals = np.arange(len(mesh.faces))
    originals[outer] = outer[first[copies]]
    route = ranks.route(keys[first] % ranks.size)
    places = classify(route.send(keys[first]))[1]
    return originals, np.sort(outer[first[route.reply(np.bincount(places)[places]) > 1]])


def _face_sets(mesh: PolyMesh, originals: Ints, ranks: Ranks) -> Groups:
    """Name the patches, then the face zones, and last the zones that have the name of a patch."""
    patches, zones = (
        {name: originals[faces] for name, faces in groups.items()}
        for groups in (mesh.boundary.patches, mesh.face_zones)
    )
    sets = patches | {name: zone for name, zone in zones.items() if name not in patches}
    for name in filter(patches.__contains__, zones):
        if ranks.any(not np.array_equal(unique(zones[name]), unique(patches[name]))):
            sets[renamed("face zone", name, "facets")] = zones[name]
    return sets

"""Store the end of a slab, and find it again on any number of ranks.

Cells are matched by position, so neither their order nor the partition matters.
"""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.io.container import Header, Tables, damaged, load, store
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.background import centres_and_volumes
from dolfinx_stvem.mesh.grouping import join
from dolfinx_stvem.mesh.locate import Probe
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solver.start import Checkpoint, as_checkpoint
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import distinct
from dolfinx_stvem.util.timing import stage

_CURE = "Make the mesh and the space as the run that wrote it did."


def write_checkpoint(path: str | PathLike[str], slab: Slab) -> None:
    """Store what a run needs to continue after a slab, as an HDF5 file.

    The file is replaced at once: a kill or a full disk leaves the earlier one.
    """
    instance_of("slab", slab, Slab, "Of a Solution, take slabs[-1].")
    state = as_checkpoint(slab)
    space = slab.space
    mesh = slab.space.mesh
    with stage("output"):
        centres, volumes = centres_and_volumes(mesh.background)
        order = np.lexsort((-volumes, mesh._polytopes))
        polynomials = np.stack([state._field, state._star], axis=1)
        series = space._basis.to_legendre(polynomials, np.arange(mesh.num_cells))
        tables: Tables = {
            "cells/anchor": centres[order[classify(mesh._polytopes[order])[0]]],
            "cells/centroid": mesh._cells.centroids,
            "cells/volume": mesh._cells.measures,
            "cells/degree": space._degrees,
            "cells/substeps": space._substeps,
            "cells/frame": space._basis.frames.pack(),
            "cells/field": series[:, 0],
            "cells/upwind": series[:, 1],
        }
        if mesh._agglomeration:
            tables |= {"background/anchor": centres, "background/label": mesh._marks.labels}
        header = {
            "time": slab.t1,
            "dim": mesh.dim,
            "scheme": space.scheme,
            "series_degree": space._basis.degree,
            "cells_per_polytope": float(mesh._agglomeration),
        }
        store(mesh.comm, Path(path), header, tables)


def read_checkpoint(path: str | PathLike[str], V: SlabSpace) -> Checkpoint:
    """Read what :func:`dolfinx_stvem.march` takes as ``start``.

    Args:
        path: The file. All ranks read it; their number need not be that of the writing run.
        V: The space of the slab that was stored.

    Raises:
        ValueError: If the file is damaged, of a newer version, or of another mesh or space.
    """
    instance_of("V", V, SlabSpace, "Pass the space of the slab that was stored.")
    mesh = V.mesh
    path = Path(path)
    header, tables = load(mesh.comm, path)
    _check_layout(path, header, tables)
    other_mesh = ValueError(f"{path} is a checkpoint of another mesh. {_CURE}")
    if (header["dim"], header["cells_per_polytope"]) != (mesh.dim, mesh._agglomeration):
        raise other_mesh
    cells = _own_cells(mesh, tables)
    if cells is None and mesh._agglomeration:
        mesh = _rebuild(mesh, tables) or mesh
        cells = _own_cells(mesh, tables)
    if cells is None:
        raise other_mesh

    degrees = cells["cells/degree"]
    substeps = cells["cells/substeps"]
    stored = header["scheme"], distinct(mesh.comm, degrees), distinct(mesh.comm, substeps)
    alike = mesh is not V.mesh or np.array_equal([degrees, substeps], [V._degrees, V._substeps])
    if mesh.comm.allreduce(not alike) or stored != (V.scheme, V._all_degrees, V._all_substeps):
        raise ValueError(
            f"{path} is a checkpoint of another space: it has the {stored[0]} scheme with the "
            f"degrees {stored[1]} and the substeps {stored[2]} on its cells, and V is {V}. {_CURE}"
        )
    space = V if mesh is V.mesh else SlabSpace(mesh, degrees, scheme=V.scheme, substeps=substeps)
    series = np.stack([cells["cells/field"], cells["cells/upwind"]], axis=1)
    frames = Frames.unpack(cells["cells/frame"], mesh.dim, mesh.dim)
    field, star = _project(space, frames, int(header["series_degree"]), series).transpose(1, 0, 2)
    return Checkpoint(float(header["time"]), space, field, star, V)


def _check_layout(path: Path, header: Header, tables: Tables) -> None:
    try:
        dim = int(header["dim"])
        _ = (float(header["time"]), header["scheme"])
        size = dimension(dim, int(header["series_degree"]))
        shapes = {"anchor": (dim,), "centroid": (dim,), "frame": (dim * (dim + 2),)}
        shapes |= {"field": (size,), "upwind": (size,)}
        for name in (*shapes, "volume", "degree", "substeps"):
            if tables[f"cells/{name}"].shape[1:] != shapes.get(name, ()):
                raise damaged(path, f"cells/{name} has the wrong shape")
        if header["cells_per_polytope"]:
            tables["background/anchor"], tables["background/label"]
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None


def _deliver(mesh: PolytopalMesh, tables: Tables, group: str, targets: Ints) -> Tables | None:
    """A group's rows in the order of their targets, or None unless they match one to one.

    Args:
        mesh: The mesh.
        tables: Rows with an anchor point each.
        group: Which tables.
        targets: The target of a row whose anchor lies in each background cell.
    """
    anchors = tables[f"{group}/anchor"]
    probe = Probe(mesh._locator, anchors, regions=targets, strictly=True)
    order = np.argsort(targets[probe.cells])
    count = targets.max(initial=-1) + 1
    matched = np.array_equal(targets[probe.cells][order], np.arange(count))
    if mesh.comm.allreduce(not matched) or mesh.comm.allreduce(len(anchors) - count):
        return None
    return {
        name: probe.deliver(rows)[order] for name, rows in tables.items() if name.startswith(group)
    }


def _own_cells(mesh: PolytopalMesh, tables: Tables) -> Tables | None:
    cells = _deliver(mesh, tables, "cells", mesh._polytopes)
    if cells is None:
        return None
    shifts = np.abs(cells["cells/centroid"] - mesh._cells.centroids).max(axis=1) / mesh._diameters
    gains = np.abs(cells["cells/volume"] / mesh._cells.measures - 1)
    return None if mesh.comm.allreduce(int((shifts + gains > 1e-7).any())) else cells


def _rebuild(mesh: PolytopalMesh, tables: Tables) -> PolytopalMesh | None:
    """The stored agglomerate on the background of ``mesh``, if that is the stored one."""
    rows = _deliver(mesh, tables, "background", np.arange(len(mesh._polytopes)))
    if rows is None:
        return None
    marks = replace(mesh._marks, labels=rows["background/label"])
    return join(mesh.background, marks, mesh._agglomeration)


def _project(space: SlabSpace, frames: Frames, degree: int, series: Floats) -> Floats:
    """Legendre series ``(cells, k, modes)`` in other frames, in the basis of a space."""
    regions = space.mesh._cells
    basis = space._basis
    result = np.empty((*series.shape[:2], basis.size))
    rules = regions.rules(np.arange(len(regions)), degree + basis.degree, basis.size)
    for (cells, _), offsets, weights, _ in rules:
        base = regions.origin[cells]
        values = series[cells] @ frames.legendre(degree, cells, base, offsets)
        result[cells] = apply(basis.tabulate(cells, base, offsets), values * weights[:, None])
    return result

"""The shares that the ranks read of a file, before they become a mesh."""

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.formats import read
from dolfinx_stvem.io.ranks import MpiRanks
from dolfinx_stvem.util.parallel import collective, sharing_warnings

COMM = MPI.COMM_WORLD


def on_first_rank(work, *arguments, **options):
    """Let rank 0 write or change files, once no rank reads them, and let all wait for that."""
    COMM.barrier()
    with collective(COMM):
        if COMM.rank == 0:
            work(*arguments, **options)


def read_share(path, comm=COMM, **options):
    with sharing_warnings(comm), collective(comm):
        return read(path, ranks=MpiRanks(comm), **options)


def summary(share, comm=COMM):
    """What the shares of all ranks describe, in terms of coordinates alone."""
    points = [tuple(x) for x in (share.points.round(12) + 0.0).tolist()]

    def loops(rows):
        spans = zip(rows.offsets, rows.offsets[1:], strict=False)
        return [tuple(sorted(points[v] for v in rows.values[a:b])) for a, b in spans]

    faces = loops(share.loops)
    spans = zip(share.cell_offsets, share.cell_offsets[1:], strict=False)
    cells = [tuple(sorted(faces[a:b])) for a, b in spans]
    numbers = share.numbers_of_points
    used = np.unique(share.loops.values)
    own = {
        "cells": cells,
        "numbers": zip(share.numbers_of_cells.tolist(), cells, strict=True),
        "curved": [
            (cells[c], x.round(12).tobytes())
            for b in share.curved
            for c, x in zip(*b[1:], strict=True)
        ],
        "names": [*share.cell_names.items(), *share.facet_names.items()],
        "vertices": [(numbers[v], points[v]) for v in used if numbers[v] >= 0],
        **{("cell", tag): [cells[c] for c in group] for tag, group in share.cell_groups.items()},
        **{("facet", tag): loops(group) for tag, group in share.facet_groups.items()},
    }
    everything = comm.allgather({key: set(items) for key, items in own.items()})
    found = {key: set().union(*(of_rank[key] for of_rank in everything)) for key in own}
    assert len(dict(found["vertices"])) == len(found["vertices"])  # one place for each number
    del found["vertices"]
    return found


def same_shares(first, second, numbered=True, comm=COMM):
    """Assert that two sets of shares describe one mesh. The ranks ``comm`` hold the second."""
    first, second = summary(first), summary(second, comm)
    if not numbered:
        del first["numbers"], second["numbers"]
    assert first == second

"""The exchange of listed cells between the ranks.

A *share* is a :class:`Description` of some of a mesh's cells. After :func:`unite`, the shares
have the same tags and kinds of curved cells on all ranks, and their cells and points are sorted by
number.
"""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import CurvedCells, Description
from dolfinx_stvem.geometry.listed.loops import cell_vertices
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, Ragged, offsets_of, unique
from dolfinx_stvem.util.parallel import Comm, Route, first_index, occur, on_any_rank


def unite(comm: Comm, given: Description | None) -> Description:
    """Make a share of the cells that each rank has brought, if it has any. This is collective."""
    outlines = [it for it in comm.allgather(given and _without_cells(given)) if it is not None]
    if not on_any_rank(comm, given is not None and given.num_cells > 0):
        raise ValueError("The mesh has no cells: give at least one, with its vertices.")
    empty = replace(
        outlines[0],
        cell_groups={tag: rows for it in outlines for tag, rows in it.cell_groups.items()},
        facet_groups={tag: rows for it in outlines for tag, rows in it.facet_groups.items()},
        cell_names={name: tag for it in outlines for name, tag in it.cell_names.items()},
        facet_names={name: tag for it in outlines for name, tag in it.facet_names.items()},
        curved=tuple({block.map: block for it in outlines for block in it.curved}.values()),
    )
    given = given or empty
    share = replace(
        given,
        cell_groups=empty.cell_groups | given.cell_groups,
        facet_groups=empty.facet_groups | given.facet_groups,
        cell_names=empty.cell_names,
        facet_names=empty.facet_names,
        curved=tuple(_joined(block, given.curved) for block in empty.curved),
    )
    numbers = share.numbers_of_points.astype(np.int64)
    if on_any_rank(comm, private := numbers < 0):
        unused = max(comm.allgather(numbers.max(initial=-1))) + 1
        count = int(private.sum())
        numbers[private] = unused + first_index(comm, count) + np.arange(count)
    share = replace(share, cell_numbers=share.numbers_of_cells, point_numbers=numbers)
    if on_any_rank(comm, any((np.diff(it) <= 0).any() for it in (share.numbers_of_cells, numbers))):
        return _exchange(comm, share, np.full(share.num_cells, comm.rank), None)
    return share


def migrate(
    comm: Comm, share: Description, ranks: Ints, facet_ranks: Ints | None = None
) -> Description:
    """Send each cell to a rank. If nothing has to move on any rank, the result is ``share``.

    Args:
        comm: The ranks.
        share: The share of this rank.
        ranks: The rank of each cell.
        facet_ranks: The rank of each tagged facet, tag after tag. By default, these stay.
    """
    moves = ranks if facet_ranks is None else np.append(ranks, facet_ranks)
    if not on_any_rank(comm, moves != comm.rank):
        return share
    return _exchange(comm, share, ranks, facet_ranks)


def gather_around(comm: Comm, share: Description, points: Ints) -> Description:
    """Send to rank 0 all cells and tagged facets that have one of any rank's ``points``."""
    if comm.size == 1 or not on_any_rank(comm, len(points)):
        return share
    numbers = share.numbers_of_points
    marked = occur(comm, numbers, numbers[points])

    def ranks(rows: Ragged) -> Ints:
        return np.where(np.diff(offsets_of(marked[rows.values])[rows.offsets]), 0, comm.rank)

    tagged = Ragged.concatenate(share.facet_groups.values())
    return migrate(comm, share, ranks(cell_vertices(share)), ranks(tagged))


def _without_cells(given: Description) -> Description:
    """Return a description with the same tags, names and kinds of cells, but without a cell."""
    none = Ragged.concatenate([])
    return replace(
        given,
        points=given.points[:0],
        loops=none,
        cell_offsets=none.offsets,
        cell_groups=dict.fromkeys(given.cell_groups, NO_INDICES),
        facet_groups=dict.fromkeys(given.facet_groups, none),
        curved=tuple(CurvedCells(it.map, NO_INDICES, it.nodes[:0]) for it in given.curved),
        cell_numbers=None,
        point_numbers=None,
    )


def _joined(empty: CurvedCells, blocks: tuple[CurvedCells, ...]) -> CurvedCells:
    """Join the blocks that have the map of an empty one."""
    kind = empty.map
    _, cells, nodes = zip(empty, *(block for block in blocks if block.map == kind), strict=True)
    return CurvedCells(kind, np.concatenate(cells), np.concatenate(nodes, dtype=float))


def _exchange(comm: Comm, share: Description, ranks: Ints, facet_ranks: Ints | None) -> Description:
    """Send cells and tagged facets with their points, and sort what arrives."""
    tagged = Ragged.concatenate(share.facet_groups.values())
    facet_ranks = np.full(len(tagged), comm.rank) if facet_ranks is None else facet_ranks
    sizes = np.diff(share.cell_offsets).astype(np.int64)
    loop_ranks = ranks.repeat(sizes)
    point_numbers, points = _send_points(
        comm, share, (share.loops, loop_ranks), (tagged, facet_ranks)
    )

    def send_rows(rows: Ragged, row_ranks: Ints) -> Ragged:
        counts = rows.counts.astype(np.int64)
        numbers = Route(comm, row_ranks.repeat(counts)).send(share.numbers_of_points[rows.values])
        return Ragged.from_counts(
            np.searchsorted(point_numbers, numbers), Route(comm, row_ranks).send(counts)
        )

    route = Route(comm, ranks)
    sent = share.numbers_of_cells.astype(np.int64)
    received = route.send(sent)
    order = np.argsort(received)
    cell_numbers = received[order]
    loops_of_cells = Ragged.consecutive(route.send(sizes)).take(order)

    def send_cells(cells: Ints) -> Ints:
        return np.searchsorted(cell_numbers, Route(comm, ranks[cells]).send(sent[cells]))

    members = np.concatenate([NO_INDICES, *share.cell_groups.values()])
    cells, facets = send_cells(members), send_rows(tagged, facet_ranks)
    of_cell_tags = _send_groups(comm, share.cell_groups, ranks[members])
    of_facet_tags = _send_groups(comm, share.facet_groups, facet_ranks)
    return replace(
        share,
        points=points,
        loops=send_rows(share.loops, loop_ranks).take(loops_of_cells.values),
        cell_offsets=loops_of_cells.offsets,
        cell_groups={tag: cells[rows] for tag, rows in of_cell_tags.items()},
        facet_groups={tag: facets.take(rows) for tag, rows in of_facet_tags.items()},
        curved=tuple(
            CurvedCells(kind, send_cells(some), Route(comm, ranks[some]).send(nodes))
            for kind, some, nodes in share.curved
        ),
        cell_numbers=cell_numbers,
        point_numbers=point_numbers,
    )


def _send_points(
    comm: Comm, share: Description, *lists: tuple[Ragged, Ints]
) -> tuple[Ints, Floats]:
    """Send the points of some lists of rows to the rank of each row.

    Returns:
        The distinct numbers that arrive, sorted, and their coordinates in the first list with them.
    """
    count = max(1, len(share.points))
    numbers, points = [], []
    for rows, ranks in lists:
        destinations, used = np.divmod(
            unique((ranks * count).repeat(rows.counts) + rows.values), count
        )
        route = Route(comm, destinations)
        numbers.append(route.send(share.numbers_of_points[used]))
        points.append(route.send(share.points[used].astype(float)))
    distinct, first = np.unique(np.concatenate(numbers), return_index=True)
    return distinct, np.concatenate(points)[first]


def _send_groups(
    comm: Comm, groups: dict[int, Ints] | dict[int, Ragged], ranks: Ints
) -> dict[int, Ints]:
    """Tell which of the members that arrive have each tag, if those of all tags go to ``ranks``."""
    sizes = np.array([len(members) for members in groups.values()], dtype=np.int64)
    rows = Ragged.from_rows(Route(comm, ranks).send(Ragged.consecutive(sizes).rows), len(groups))
    return dict(zip(groups, np.split(rows.values, rows.offsets[1:-1]), strict=False))

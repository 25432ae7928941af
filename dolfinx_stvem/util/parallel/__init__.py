"""The MPI patterns of this package: shared errors, reductions, all-to-all rows, and ghosts."""

from dolfinx_stvem.util.parallel.arguments import agreed_array, agreed_limit, check_comm, check_same
from dolfinx_stvem.util.parallel.distribution import (
    Halo,
    Layout,
    Route,
    fetch,
    first_index,
    num_local,
    occur,
    owners,
    rank_offsets,
)
from dolfinx_stvem.util.parallel.errors import Comm, collective, on_root, sharing_warnings
from dolfinx_stvem.util.parallel.reductions import (
    among_the_largest,
    distinct,
    extremes,
    first_row,
    on_any_rank,
    reduce,
    reduce_numbers,
)

__all__ = [
    "Comm",
    "Halo",
    "Layout",
    "Route",
    "agreed_array",
    "agreed_limit",
    "among_the_largest",
    "check_comm",
    "check_same",
    "collective",
    "distinct",
    "extremes",
    "fetch",
    "first_index",
    "first_row",
    "num_local",
    "occur",
    "on_any_rank",
    "on_root",
    "owners",
    "rank_offsets",
    "reduce",
    "reduce_numbers",
    "sharing_warnings",
]

"""The checks that a user has given the same arguments on all ranks."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel.errors import Comm, collective


def check_comm(comm: Comm) -> None:
    """Refuse a user's first argument unless it is a communicator."""
    instance_of("comm", comm, Comm, "The first argument is a communicator such as MPI.COMM_WORLD.")


def check_same(comm: Comm, name: str, value: Hashable) -> None:
    """Refuse a user's argument, or a digest of it, that differs between the ranks."""
    if len(set(comm.allgather(value))) > 1:
        raise ValueError(f"{name} differs between the ranks. Broadcast it from rank 0.")


def agreed_array(comm: Comm, name: str, values: Floats) -> Floats:
    """Return rank 0's array, and refuse a user's argument that differs by more than round-off."""
    if comm.size == 1:
        return values
    first, *others = comm.allgather(values)
    if any(a.shape != first.shape or (abs(a - first) > 1e-12 * abs(first)).any() for a in others):
        raise ValueError(f"{name} differs between the ranks. Broadcast it from rank 0.")
    return first


def agreed_limit(comm: Comm, name: str, value: Any) -> float | None:
    """Check a user's tolerance or budget, which is None or a positive number, on all ranks."""
    with collective(comm):
        if value is not None:
            if (
                isinstance(value, bool)
                or np.ndim(value)
                or np.asarray(value).dtype.kind not in "iuf"
            ):
                raise TypeError(f"{name} must be one number, not {value!r:.80}.")
            if not value > 0:
                raise ValueError(f"{name} must be positive, not {value}.")
            value = float(value)
    check_same(comm, name, value)
    return value

"""The memory that the ranks may still take, and the refusal of work that cannot fit into it.

The limits are read on Linux. Elsewhere they are unknown, and nothing is refused.
"""

import ctypes
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_stvem.util.parallel import Comm, on_any_rank

#: So few bytes on each rank are granted without a look at the limits.
NEGLIGIBLE = 1e7

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    """A bound on the memory of one rank, or of several together.

    Attributes:
        name: What users know it as.
        scope: A key that is the same on the ranks that share it.
        size: Its bytes.
        held: The bytes of this rank that count against it.
    """

    name: str
    scope: str
    size: float
    held: float


class MemoryShortage(MemoryError):
    """Some work cannot fit. All ranks raise this together, unlike a failed allocation."""


def memory_shortage(comm: Comm, needed: float) -> str:
    """Say which limit is exceeded most if each rank takes some more bytes, or return ``""``.

    This is collective. Other programs do not count, since they may give their memory back.
    """
    if not on_any_rank(comm, needed > NEGLIGIBLE):
        return ""
    wanted: dict[Limit, float] = defaultdict(float)
    held: dict[Limit, float] = defaultdict(float)
    for needs, limits in comm.allgather((needed, list(_limits()))):
        for limit in limits:
            shared = limit._replace(held=0)
            wanted[shared] += needs
            held[shared] += limit.held
    exceeded = [limit for limit in wanted if held[limit] + wanted[limit] > limit.size]
    if not exceeded:
        return ""
    worst = max(exceeded, key=lambda limit: (held[limit] + wanted[limit]) / limit.size)
    return (
        f"{_gigabytes(wanted[worst])} besides the {_gigabytes(held[worst])} in use, but "
        f"{worst.name} is {_gigabytes(worst.size)}"
    )


def require_memory(comm: Comm, needed: float, work: str, remedies: str) -> None:
    """Raise a ``MemoryError`` on all ranks if some work cannot fit. This is collective.

    Args:
        comm: The ranks.
        needed: The bytes that this rank will allocate and hold at one time. It must be a lower
            bound, so that no work is refused that would fit.
        work: The subject of the message, such as ``"The direct solver"``.
        remedies: What would need less, as a list that can follow the word "Try".
    """
    if shortage := memory_shortage(comm, needed):
        raise MemoryShortage(
            f"{work} would need at least {shortage}. Try {remedies}. More ranks help if they run "
            "on more machines, or if the limit is that of a process."
        )


def _limits() -> Iterator[Limit]:
    """Yield the limits of this process that can be found."""
    process, machine = (_sizes(_PROC / name) for name in ("self/status", "meminfo"))
    if not ("RssAnon" in process and "MemTotal" in machine):
        return
    reusable, swap = _free_in_the_heap(), machine.get("SwapTotal", 0)
    resident = max(process["RssAnon"] - reusable, 0)
    node = MPI.Get_processor_name()
    yield Limit("the memory of the machine", node, machine["MemTotal"] + swap, resident)
    for group, size in _control_groups():
        name = "the limit of the container or job (cgroup)"
        yield Limit(name, f"{node}:{group}", size + swap, resident)
    rows = _text(_PROC / "self/limits")
    for flag, row, field in (("-d", "data size", "VmData"), ("-v", "address space", "VmSize")):
        if soft := re.search(rf"Max {row} +(\d+)", rows):
            name, scope = f"the limit of a process (ulimit {flag})", str(MPI.COMM_WORLD.rank)
            yield Limit(name, scope, int(soft[1]), process[field] - reusable)


def _control_groups() -> Iterator[tuple[int, int]]:
    """Yield the inode and the limit of each cgroup around this process, of version 2 and 1."""
    lines = _text(_PROC / "self/cgroup")
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        if found := re.search(rf"^\d+:{controller}:/(.*)", lines, re.MULTILINE):
            group = Path(found[1])
            for folder in (_CGROUPS / controller / path for path in (group, *group.parents)):
                if (size := _text(folder / file).strip()).isdigit():
                    yield folder.stat().st_ino, int(size)


class _HeapStatistics(ctypes.Structure):
    """The ``struct mallinfo2`` of glibc, of which only the free bytes are of interest."""

    _fields_ = (
        ("earlier", ctypes.c_size_t * 8),
        ("fordblks", ctypes.c_size_t),
        ("keepcost", ctypes.c_size_t),
    )


def _free_in_the_heap() -> float:
    """Return the bytes that the process has freed but kept. If that is unknown, all may be."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if mallinfo is None:
        return _sizes(_PROC / "self/status")["RssAnon"]
    mallinfo.restype = _HeapStatistics
    return float(mallinfo().fordblks)


def _sizes(path: Path) -> dict[str, int]:
    """Read the bytes in the lines of a file that are like ``MemTotal: 1024 kB``."""
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", _text(path))}


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"

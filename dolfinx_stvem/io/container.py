"""The HDF5 file of a checkpoint: a header, and tables whose rows the ranks share out."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.io.atomic import DeferredErrorFile, atomic
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.optional import require
from dolfinx_stvem.util.parallel import Comm, collective

FORMAT = "dolfinx_stvem checkpoint"
VERSION = 2

Header = dict[str, Any]
Tables = dict[str, Array]


def store(comm: Comm, path: Path, header: Mapping[str, Any], tables: Tables) -> None:
    """Write a file atomically. Rank 0 does it, and takes one table of one rank at a time."""
    lengths = np.sum(comm.allgather([len(rows) for rows in tables.values()]), axis=0)
    private = comm.Dup()
    arriving = (
        (name, private.recv(source=rank) if rank else rows)
        for name, rows in tables.items()
        for rank in range(comm.size)
    )
    try:
        if comm.rank > 0:
            for rows in tables.values():
                private.ssend(rows, dest=0)
        with collective(comm):
            if comm.rank == 0:
                try:
                    _write(path, header, dict(zip(tables, lengths, strict=True)), arriving)
                finally:
                    for _ in arriving:  # after an error, the other ranks still wait to send
                        pass
    finally:
        private.Free()


def _write(
    path: Path,
    header: Mapping[str, Any],
    lengths: dict[str, int],
    parts: Iterable[tuple[str, Array]],
) -> None:
    """Write the header, and then the ranks' rows of each table as they arrive."""
    h5py = require("h5py", "io")
    # From this version of the format on, HDF5 keeps checksums of its own structures.
    with (
        atomic(path) as raw,
        DeferredErrorFile(raw) as out,
        h5py.File(out, "w", libver=("v110", "v110")) as file,
    ):
        for name, value in {"format": FORMAT, "version": VERSION, **header}.items():
            file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
        starts = dict.fromkeys(lengths, 0)
        for name, rows in parts:
            if name not in file:
                shape = lengths[name], *rows.shape[1:]
                file.create_dataset(name, shape, rows.dtype, fletcher32=True)
            file[name][starts[name] : starts[name] + len(rows)] = rows
            starts[name] += len(rows)


def load(comm: Comm, path: Path) -> tuple[Header, Tables]:
    """Read the header, and an equal share of the rows of each table."""
    with collective(comm), ExitStack() as stack:
        h5py = require("h5py", "io")
        raw = stack.enter_context(path.open("rb"))
        try:
            file = stack.enter_context(h5py.File(raw, "r"))
            header: Header = {
                name: value.decode() if isinstance(value, bytes) else value
                for name, value in file.attrs.items()
            }
            known = header.get("format") == FORMAT and header["version"] <= VERSION
            names = [f"{group}/{name}" for group in file for name in file[group]] if known else []
            tables = {name: _share(comm, file[name], path.stat().st_size) for name in names}
        except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError) as error:
            raise damaged(path, str(error)) from None
        if header.get("format") != FORMAT:
            raise ValueError(f"{path} is not a checkpoint: write_checkpoint did not write it.")
        if header["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {header['version']}, which is newer than version "
                f"{VERSION} of this release. Upgrade dolfinx_stvem to read it."
            )
    return header, tables


def _share(comm: Comm, table: Any, file_size: int) -> Array:
    """Read this rank's share of the rows of a table."""
    if table.nbytes > file_size:
        raise ValueError(f"{table.name} claims more data than the file has")
    start, stop = (len(table) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows = table[start:stop]
    if not np.isfinite(rows).all():
        raise ValueError(f"{table.name} is not finite")
    return rows


def damaged(path: Path, detail: str) -> ValueError:
    """Make the error for a file that cannot be trusted."""
    return ValueError(f"{path} is damaged or not a checkpoint ({detail}). Use an earlier copy.")

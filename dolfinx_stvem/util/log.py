"""The package's log, which says why a solver was chosen or a step rejected."""

import logging

from dolfinx_stvem.util.parallel import Comm

_LOGGER = logging.getLogger("dolfinx_stvem")


def log(comm: Comm, message: str, *arguments: object) -> None:
    """Log a decision that all ranks have taken, on rank 0 and at the level INFO."""
    if comm.rank == 0:
        _LOGGER.info(message, *arguments, stacklevel=2)

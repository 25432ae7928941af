"""Reports of progress."""

import sys

from tqdm import tqdm

from dolfinx_stvem.util.parallel import Comm


def shows_progress(comm: Comm, progress: bool | None) -> bool:
    """Tell whether this rank reports: rank 0 does on request, and by default on a terminal."""
    return comm.rank == 0 and (sys.stderr.isatty() if progress is None else progress)


class TimeBar:
    """A progress bar over the simulated time of a run, which has reached ``t`` already."""

    def __init__(self, start: float, t: float, end: float) -> None:
        self._start = start
        self._end = end
        self._slabs = 0
        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        self._bar = tqdm(
            desc=self._describe(t),
            total=1.0,
            initial=self._share(t),
            bar_format=layout,
            miniters=0,
            leave=False,
        )

    def advance(self, t: float) -> None:
        """Advance the bar by one slab, which ends at the time ``t``."""
        self._slabs += 1
        self._bar.set_description_str(self._describe(t), refresh=False)
        self._bar.n = self._share(t)
        self._bar.update(0)

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()

    def _share(self, t: float) -> float:
        return (t - self._start) / (self._end - self._start)

    def _describe(self, t: float) -> str:
        return f"t = {t:.6g} of {self._end:.6g}, {self._slabs} slabs"

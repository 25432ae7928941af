"""The size of the main demo's series, and the share of the demo's time that writing it takes."""

import contextlib
import runpy
import tempfile
from pathlib import Path
from time import perf_counter

from support.measure import WORLD, say, stage_seconds

import dolfinx_stvem as stvem

DEMO = Path(__file__).resolve().parents[2] / "demos" / "demo_moving_source.py"


def megabytes(folder):
    WORLD.barrier()
    return sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6


with tempfile.TemporaryDirectory() as own, contextlib.chdir(WORLD.bcast(own)):
    start = perf_counter()
    u = runpy.run_path(str(DEMO))["u"]
    total = perf_counter() - start
    writing = stage_seconds("output")
    say(f"the demo's series: {megabytes('results/moving_source'):.1f} MB")
    say(f"writing: {writing:.2f} s of {total:.1f} s, or {writing / total:.0%}")

    stvem.io.VTKWriter("whole").write(u)
    seconds = stage_seconds("output") - writing
    say(f"with all digits: {megabytes('whole'):.1f} MB in {seconds:.2f} s")
    WORLD.barrier()

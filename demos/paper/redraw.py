"""Redraw the experiments of the paper in results/paper. With --quick, on coarser meshes."""

import runpy
import sys
from pathlib import Path

if set(sys.argv[1:]) - {"--quick"}:
    sys.exit("Usage: ./run paper [--quick] [-n RANKS]")

failures = []
for script in sorted(Path(__file__).parent.glob("paper_*.py")):
    try:
        runpy.run_path(str(script))
    except SystemExit as failure:
        failures.append(str(failure))
sys.exit("\n".join(failures) or None)

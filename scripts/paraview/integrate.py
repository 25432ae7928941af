"""Open each series that ``write.py`` has left in a folder, and integrate its temperature.

Usage: ``pvpython integrate.py FOLDER``
"""

import json
import sys
from pathlib import Path

from paraview import servermanager, simple

#: ParaView integrates a field as if it were linear between the nodes. At first it is.
TOLERANCE_AT_FIRST = 1e-6
TOLERANCE_LATER = 1e-3


def relative_errors(path):
    """Return the error of the integral at each time, which is infinite if it cannot be read."""
    expected = dict(json.loads(path.with_suffix(".json").read_text()))
    reader = simple.PVDReader(FileName=str(path))
    integrator = simple.IntegrateVariables(Input=reader)
    errors = []
    for time, integral in expected.items():
        integrator.UpdatePipeline(time)
        found = servermanager.Fetch(integrator).GetPointData().GetArray("temperature")
        is_there = found is not None and time in reader.TimestepValues
        errors.append(abs(found.GetValue(0) / integral - 1) if is_there else float("inf"))
    return errors


print(simple.GetParaViewSourceVersion())
verdicts = []
for path in sorted(Path(sys.argv[1]).glob("*.pvd")):
    first, *later = relative_errors(path)
    verdicts.append(first < TOLERANCE_AT_FIRST and all(error < TOLERANCE_LATER for error in later))
    print(f"{path.stem:40} {first:8.1e} {max(later):8.1e} {'' if verdicts[-1] else 'FAILED'}")
print(f"{verdicts.count(True)} passed, {verdicts.count(False)} failed")
sys.exit(0 if verdicts and all(verdicts) else 1)

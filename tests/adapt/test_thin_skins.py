"""The errors of ``simulate`` where only a thin skin of the body is heated."""

import numpy as np
import pytest
from known_answers.case import at, block, lines

import dolfinx_stvem as stvem


@pytest.mark.serial
def test_the_large_cells_under_a_heated_skin_are_refined():
    """The skin is 0.1 mm deep. Cells of 1 cm behind it would insulate it, at any degree."""
    mesh = block("triangle", lines((0.1, 10)), lines((0.01, 1)))
    bcs = [stvem.NeumannBC(5e4, at(0))]
    problem = stvem.HeatProblem(conductivity=0.2, capacity=2e6, bcs=bcs)
    u = stvem.simulate(problem, mesh, [0, 0.1], accuracy={stvem.Maximum(): 3.0})
    assert abs(u.value(stvem.Maximum(), 0.1) - 1e5 * np.sqrt(0.1 / (np.pi * 4e5))) < 3

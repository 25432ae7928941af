"""Which cases ./run test runs on which ranks, and that it loses none of them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from child_jobs import ENVIRONMENT

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[2]


class Project:
    """A copy of the scripts, with some tests whose code counts as checked."""

    def __init__(self, folder, **files):
        self.folder, self.journals = folder, folder / "journals"
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        shutil.copyfile(ROOT / "pyproject.toml", folder / "pyproject.toml")
        (folder / "tests").mkdir()
        for name, text in files.items():
            (folder / "tests" / f"{name}.py").write_text(text)
        self.journals.mkdir()
        (self.journals / "code-is-checked").touch()

    def test(self, *arguments, ranks=""):
        """Run the stages of ./run test, which continue the earlier runs of this project."""
        variables = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "STVEM_BUILD": self.folder / "build",
            "STVEM_TEST_JOURNALS": self.journals,
            "STVEM_TEST_RANKS": ranks,
        }
        return subprocess.run(
            ["bash", self.folder / "scripts" / "test-suite", *arguments],
            env=ENVIRONMENT | variables,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def passed(self, ranks):
        """The cases that have passed on so many ranks, each as often as it did."""
        lines = map(json.loads, (self.journals / f"{ranks}.jsonl").read_text().splitlines())
        cases = (case for case, outcome, _ in lines if outcome == "passed")
        return sorted(case.partition("::test_")[2] for case in cases)


HEAD = """
import pytest
from mpi4py import MPI
twice = pytest.mark.parametrize("n", [1, 2])
several = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
"""
MARKED = """
@twice
def test_plain(n): pass
@pytest.mark.serial
def test_serial(): pass
@pytest.mark.slow
def test_slow(): pass
@pytest.mark.ranks
@pytest.mark.slow
@several
@twice
def test_ranks(n): pass
def test_corpus(): pytest.skip("missing: some meshes")
"""
LOST = """
@several
def test_unmarked(): pass
def test_switched_off(): pytest.skip("later")
@pytest.mark.serial
@several
def test_contradictory(): pass
"""


@pytest.mark.slow
def test_the_thorough_scope_adds_what_the_quick_one_leaves_out(tmp_path):
    optional = "import pytest; pytest.importorskip('no_such_module')"
    project = Project(tmp_path, test_a=HEAD + MARKED, test_b=optional)
    plain, ranks = ["plain[1]", "plain[2]"], ["ranks[1]", "ranks[2]"]

    quick = project.test()
    assert quick.returncode == 0, quick.stdout
    assert project.passed(1) == [*plain, "serial"]
    assert project.passed(2) == ranks and project.passed(3) == ["ranks[1]"]
    assert "Slow cases not run: 1." in quick.stdout
    assert "(missing: some meshes):\n    tests/test_a.py::test_corpus\n" in quick.stdout
    assert "'no_such_module'):\n    tests/test_b.py\n" in quick.stdout

    thorough = project.test("--scope=thorough")
    assert thorough.returncode == 0, thorough.stdout
    assert project.passed(1) == [*plain, "serial", "slow"]
    assert project.passed(2) == ["plain[2]", *ranks, "slow"]
    assert project.passed(3) == ["plain[1]", *ranks]
    assert "Slow cases not run" not in thorough.stdout


@pytest.mark.slow
def test_a_case_that_runs_nowhere_fails_the_suite(tmp_path):
    result = Project(tmp_path, test_a=HEAD + MARKED + LOST).test()
    assert result.returncode == 1
    lines = result.stdout.partition("have run on no number of ranks:")[2].splitlines()
    assert sorted(line.partition("::")[2] for line in lines if "::" in line) == [
        "test_contradictory (on 1: needs several ranks; on 2: left out; on 3: left out)",
        "test_switched_off (on 1: later; on 2: left out; on 3: left out)",
        "test_unmarked (on 1: needs several ranks; on 2: left out; on 3: left out)",
    ], result.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("selection", "passed"),
    [
        (["-k", "test_slow"], ["slow"]),
        (["tests/test_a.py::test_slow"], ["slow"]),
        (["-kno_such"], []),
    ],
)
def test_a_selection_runs_its_slow_cases_and_must_not_be_empty(selection, passed, tmp_path):
    project = Project(tmp_path, test_a=HEAD + MARKED + LOST)
    result = project.test(*selection)
    assert result.returncode == (0 if passed else 1), result.stdout
    assert project.passed(1) == passed


@pytest.mark.slow
def test_given_numbers_of_ranks_run_all_that_they_can(tmp_path):
    project = Project(tmp_path, test_a=HEAD + MARKED)
    result = project.test(ranks="3")
    assert result.returncode == 0, result.stdout
    assert project.passed(3) == ["plain[1]", "plain[2]", "ranks[1]", "ranks[2]", "slow"]
    assert "need other numbers of ranks: 1." in result.stdout


TROUBLE = """
import os, time
from mpi4py import MPI
comm = MPI.COMM_WORLD

def test_fails_on_one_rank(): assert comm.rank == 0
def test_fails_on_all_ranks(): assert "the reason" == ""
def test_crashes():
    if comm.rank == 1: os._exit(3)
    comm.barrier()
def test_passes_between(): comm.barrier()
def test_leaves_the_other_waiting():
    assert comm.rank == 1
    comm.barrier()
def test_hangs(): time.sleep(1000)
def test_passes_last(): comm.barrier()
"""


@pytest.mark.slow
def test_no_failure_under_mpi_hides_the_tests_after_it(tmp_path):
    project = Project(tmp_path, test_a="import no_such_module", test_b=TROUBLE)
    result = project.test("--patience=0.5", "--hung=3", ranks="2")
    assert result.returncode == 1
    assert "\n2 passed, 5 failed, 0 skipped\n" in result.stdout, result.stdout
    assert result.stdout.count("CRASHED OR HUNG") == 3
    assert "the reason" in result.stdout and "no_such_module" in result.stdout

"""The set-up of ./run, and what the packagers' files repeat."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[2]

#: It notes its call, and makes an environment whose Python does nothing.
MANAGER = """#!/bin/sh
echo "${0##*/} $*" >> "$CALLS"
while [ "$1" != --prefix ]; do shift; done
/bin/mkdir -p "$2/bin" && /bin/ln -sf /bin/true "$2/bin/python"
"""


class Checkout:
    """A copy of the set-up, on a machine without DOLFINx and with some package managers."""

    def __init__(self, folder, managers, name="clone"):
        self.root = folder / name
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        for file in ("pyproject.toml", "constraints.txt", "environment.yml"):
            shutil.copyfile(ROOT / file, self.root / file)
        for manager in managers:
            (folder / manager).write_text(MANAGER)
            (folder / manager).chmod(0o755)
        self.log = folder / "calls"
        self.log.touch()
        self.variables = {"PATH": folder, "CALLS": self.log, "XDG_CACHE_HOME": folder / "cache"}

    def python(self, *arguments, **variables):
        return subprocess.run(
            [sys.executable, "-S", *arguments],  # which hides the installed packages
            cwd=self.root / "scripts",
            env=self.variables | variables,
            capture_output=True,
            text=True,
        )

    def choice(self, **variables):
        script = "import setup_env; env, why = setup_env.choose(); print(type(env).__name__, why)"
        return self.python("-c", script, **variables).stdout

    def calls(self):
        return [line.split() for line in self.log.read_text().splitlines()]


@pytest.mark.parametrize("managers", [["micromamba", "conda"], ["mamba", "conda"], ["conda"]])
def test_a_package_manager_makes_the_environment_once(managers, tmp_path):
    checkout = Checkout(tmp_path, managers)
    for _ in range(2):
        assert checkout.python("setup_env.py").stdout == f"{checkout.root}/build/conda\n"
    (call,) = checkout.calls()
    assert call[:2] == [managers[0], "create"] and "fenics-dolfinx=0.11" in call
    assert "--override-channels --channel conda-forge python=" in " ".join(call)

    with (checkout.root / "environment.yml").open("a") as file:
        file.write("  - jq  # more\n")
    checkout.python("setup_env.py")
    assert (checkout.calls()[1][1], checkout.calls()[1][-1]) == ("install", "jq")


def test_a_path_with_a_space_gets_its_environment_elsewhere(tmp_path):
    checkout = Checkout(tmp_path, ["conda"], name="my clone")
    assert checkout.python("setup_env.py").stdout.startswith(f"{tmp_path}/cache/dolfinx_stvem/")


def test_the_wheel_is_the_last_resort_and_says_so(tmp_path):
    checkout = Checkout(tmp_path, [])
    assert re.match("Wheel .*none of micromamba, mamba, conda", checkout.choice())
    assert (
        "needs one of micromamba" in checkout.python("setup_env.py", STVEM_DOLFINX="conda").stderr
    )


def test_an_active_dolfinx_and_an_existing_venv_are_kept(tmp_path):
    checkout = Checkout(tmp_path, ["conda"])
    packages = checkout.root / ".venv" / "lib" / "python3.12" / "site-packages"
    packages.mkdir(parents=True)
    assert checkout.choice().startswith("Conda")  # as that .venv is somebody else's
    (packages / "dolfinx_solver_real-0.11.0.dist-info").mkdir()
    assert checkout.choice().startswith("Wheel keeping to the existing .venv")
    assert checkout.choice(STVEM_DOLFINX="conda").startswith("Conda")

    (tmp_path / "fenics_dolfinx-0.10.0.dist-info").mkdir()
    (tmp_path / "fenics_dolfinx-0.10.0.dist-info" / "METADATA").write_text("Version: 0.10.0")
    assert checkout.choice(PYTHONPATH=tmp_path).startswith("Layer")


def test_the_conda_files_have_the_requirements_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe = (ROOT / "recipe" / "recipe.yaml").read_text()
    assert f"version: {project['version']}\n" in recipe
    assert all(f"- {line.replace('>=', ' >=')}\n" in recipe for line in project["dependencies"])
    extras = project["optional-dependencies"]
    environment = (ROOT / "environment.yml").read_text()
    for line in [*project["dependencies"], *extras["io"], *extras["plot"]]:
        assert f"- {line.partition('>=')[0]}" in environment


def test_a_clone_on_windows_keeps_its_line_feeds():
    if not (ROOT / ".git").exists():
        pytest.skip("missing: a git checkout")
    git = ["git", "-c", "safe.directory=*", "-c", "core.autocrlf=true", "cat-file", "--filters"]
    for name in ("run", "docker/entrypoint", "scripts/apt-graphics.txt"):
        assert b"\r" not in subprocess.check_output([*git, f"HEAD:{name}"], cwd=ROOT)

"""Each demo runs, draws its picture, and shows what its page claims."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[2]
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Run a copy of a demo in an empty folder, as a user would, or with other constants."""
    monkeypatch.chdir(tmp_path)

    def run(name, **constants):
        text = next(ROOT.glob(f"demos/**/demo_{name}.py")).read_text()
        for constant, value in constants.items():
            text = re.sub(rf"(?m)^{constant} = .*", f"{constant} = {value}", text)
        Path("demo.py").write_text(text)
        names = runpy.run_path("demo.py")
        assert pyplot.imread(f"results/{name}.png").std() > 0.02
        return names

    yield run
    pyplot.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("demos/**/demo_*.py")), ids=lambda p: p.name)
def test_a_demo_imports_no_neighbour(script):
    imported = re.findall(r"^(?:from|import) (\w+)", script.read_text(), re.MULTILINE)
    assert "dolfinx_stvem" in imported
    assert not set(imported) & {path.stem for path in script.parent.glob("*.py")}


@pytest.mark.slow
def test_moving_source(demo):
    errors = demo("moving_source")["errors"]
    assert (errors.l2, errors.energy) == pytest.approx((7.19e-5, 2.54e-4), rel=0.02)
    assert Path("results/moving_source.pvd").read_text().count("<DataSet") == 21
    assert sum(path.stat().st_size for path in Path("results/moving_source").iterdir()) < 25e6


@pytest.mark.slow
def test_heat_sink(demo):
    pytest.importorskip("gmsh")
    names = demo("heat_sink")
    assert names["peak"] == pytest.approx(62.3, abs=0.3)
    assert names["cooling"] == pytest.approx(18.89, abs=0.05)


@pytest.mark.slow
def test_bracket(demo):
    """With a fifth of the tetrahedra, the polytopes are five times as large as in the demo."""
    pytest.importorskip("gmsh")
    errors = demo("bracket", SMALLEST=1.0)["errors"]
    np.testing.assert_array_less(errors, [4e-2, 6e-3, 6e-3, 4e-3, 2e-3, 2e-3])


@pytest.mark.slow
def test_laser(demo):
    pytest.importorskip("h5py")
    names = demo("laser", END=0.6)
    assert names["heat"] == pytest.approx(60, rel=1e-3) and max(names["cells"]) < 600


@pytest.mark.slow
def test_fire(demo):
    """The values are those of the demo's own settings."""
    pytest.importorskip("gmsh")
    names = demo("fire", SIZE=0.04, DEGREE=1, TOLERANCE=5.0)
    np.testing.assert_allclose(names["steel"], [53.3, 124.1, 273.4], atol=3)
    assert names["stored"] == pytest.approx(names["entered"], rel=1e-9)


@pytest.mark.slow
def test_melt_pool(demo):
    names = demo("melt_pool", END=0.4, CELLS="20, 6")
    assert names["pool_depth"] == pytest.approx(0.9, abs=0.1)
    assert names["stored"] == pytest.approx(names["entered"], rel=1e-9)


def test_chip(demo):
    names = demo("chip")
    assert names["chip_to_air"] + names["through_paste"] == pytest.approx(6.5, rel=1e-11)
    on_the_board = names["to_water"] + names["board_to_air"]
    assert on_the_board == pytest.approx(names["through_paste"], rel=1e-11)
    assert names["means"] == pytest.approx((50.8, 34.4), abs=0.05)


@pytest.mark.slow
def test_polyhedra(demo):
    """Degree 1 gives 56.0 degrees."""
    names = demo("polyhedra")
    assert names["between_the_bores"] == pytest.approx(56.0, abs=0.2)
    assert names["stored"] == pytest.approx(sum(names["entered"].values()), rel=1e-9)
    assert Path("results/polyhedra.pvd").read_text().count("<DataSet") == 7


@pytest.mark.slow
def test_thermostat(demo):
    """The thermostat cuts the fifteenth pulse short."""
    names = demo("thermostat", END=3.6, TOLERANCE=1.0)
    np.testing.assert_allclose(names["readings"], [80, 70], atol=1e-6)
    np.testing.assert_allclose(names["switches"], [2.8179, 3.5431], atol=2e-3)
    assert names["supplied"] == pytest.approx(200 * (14 * 0.02 + names["switches"][0] - 2.8))
    assert names["stored"] == pytest.approx(names["supplied"] - names["removed"], rel=1e-10)


@pytest.mark.slow
def test_wall(demo):
    """Over weeks, the loss is that of a steady state between the mean temperatures of the faces."""
    names = demo("wall", DAYS=30)
    resistance = 0.1 / 0.8 + 0.1 / 0.04 + 0.15 / 1.7
    steady = (names["inner"] - names["outer"]).mean() / resistance
    assert names["lost"] / (30 * 86400) == pytest.approx(steady, rel=0.02)
    assert names["stored"] == pytest.approx(names["entered"], rel=1e-7)


def test_thermal_bridge(demo):
    names = demo("thermal_bridge")
    np.testing.assert_allclose(names["temperatures"], list(names["targets"].values()), atol=0.1)
    assert names["flow"] == pytest.approx(9.5, abs=0.1)


@pytest.mark.slow
def test_thermoelasticity(demo):
    """A beam with a linear profile of 40.5 K bends by 0.243 mm."""
    assert demo("thermoelasticity")["deflections"][-1] == pytest.approx(0.2445, abs=1e-3)


@pytest.mark.slow
def test_fit(demo):
    names = demo("fit")
    np.testing.assert_allclose(names["fitted"], names["TRUTH"], rtol=0.02)
    assert names["misfit"] < 1.1 * names["NOISE"] and len(names["trials"]) < 25


def test_layout(demo):
    names = demo("layout", CELLS=20, ITERATIONS=12)
    first, *_, last = np.array(names["means"]) - 20
    assert last < first / 4 and names["copper"].mean() == pytest.approx(0.25)


def last_order(runs):
    """Between the last two of some (unknowns, error), whose mesh size halves."""
    return np.log2(runs[-2][1] / runs[-1][1])


@pytest.mark.slow
def test_hp_in_time(demo):
    """The logarithm of the error is linear in the cube root of the unknowns."""
    names = demo("hp_in_time")
    unknowns, errors = np.transpose(names["geometric"][4:])
    slopes = np.diff(np.log(errors)) / np.diff(np.cbrt(unknowns))
    assert slopes.max() < -0.8 and errors[-1] < 5e-5
    assert last_order(names["uniform"]) == pytest.approx(1.05, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gain", "order"),
    [("incompatible", 10, 1 / 4), ("l_shape", 10, 2 / 3), ("moving_front", 5, 2)],
)
def test_adaptivity_saves_unknowns(demo, name, gain, order):
    names = demo(name, BUDGETS=[2_000, 20_000])
    (many, reached), (few, error) = names["uniform"][-1], names["adaptive"][-1]
    assert error <= reached and gain * few <= many
    assert last_order(names["uniform"]) == pytest.approx(order, abs=0.05)


@pytest.mark.slow
def test_local_steps(demo):
    names = demo("local_steps")
    (many, reached), (few, error) = names["everywhere"][-1], names["local"][-1]
    assert error < 1.02 * reached and 4 * few < many
    assert names["everywhere"][0][1] > 2 * reached


@pytest.mark.slow
def test_the_quick_paper_meets_every_order(demo, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "demos" / "paper")
    monkeypatch.setattr(sys, "argv", ["redraw.py", "--quick"])
    with pytest.raises(SystemExit) as verdict:
        runpy.run_path(str(ROOT / "demos" / "paper" / "redraw.py"))
    assert verdict.value.code is None, capsys.readouterr().out
    assert len(list(Path("results/paper").glob("*.csv"))) == 7


@pytest.mark.parametrize("expected", [0.8, 1.2])
def test_a_wrong_order_fails(demo, expected):
    study = runpy.run_path(str(ROOT / "demos" / "paper" / "_study.py"))["Study"](
        "wrong", ["energy"]
    )
    study.series["a"] = {"size": np.array([2, 1]), "unknowns": [1, 2], "energy": np.array([2, 1])}
    study.order("a", "energy", expected)
    with pytest.raises(SystemExit, match="1 checks failed"):
        study.finish()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name == "pictures.md"))
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    ],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_the_snippets_of_a_page_run(page, demo):
    """The Python blocks of a page form one script."""
    text = page.read_text()
    assert text.startswith("# ")
    Path("demos").symlink_to(ROOT / "demos")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), {})

"""Every snippet in the README and the docs runs, and so does every example."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import estimkit as ek

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
RECORDINGS = {
    "attitude": ["imu_slow_rotation.npz"],
    "inertial": ["imu_fast_translation.npz"],
    "pendulum": ["pendulum_fit.csv", "pendulum_test.csv"],
    "real_logs": ["."],
    "robot": ["robot_in_the_woods.mat"],
    "sensor_fusion": ["lidar_radar.txt"],
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [each for each in PAGES if SNIPPET.search(each.read_text("utf-8"))],
    ids=lambda p: p.stem,
)
def test_snippets(page):
    """A page's snippets run in order, and a comment that starts "# prints" must be true."""
    text, names, printed = page.read_text("utf-8"), {"__name__": "__main__"}, []
    names["print"] = lambda *values: printed.append(" ".join(map(str, values)))
    for found in SNIPPET.finditer(text):
        printed.clear()
        code = "\n" * text.count("\n", 0, found.start(1)) + found[1]
        exec(compile(code, page, "exec"), names)
        for claim in re.findall(r"# prints (.*)", found[1]):
            assert claim in printed


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem)
def test_example(script, request, monkeypatch, capsys):
    source = script.read_text("utf-8")
    arguments = ["--quick"] * ('"--quick"' in source)
    for name in RECORDINGS.get(script.stem, ()):
        arguments.append(str(request.getfixturevalue("shared_data") / name))
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d", out := capsys.readouterr().out)
    assert not re.search(r"\bnan\b", out)
    assert ("savefig" in source) == any(Path().glob("*.png"))


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M))
    public = {
        name
        for each in (ek, ek.models, ek.metrics, ek.plotting, ek.datasets)
        for name in each.__all__
    }
    assert public - listed == {"models", "metrics", "plotting", "datasets"}

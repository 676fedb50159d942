import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jade_torch as jt

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("[cd]*/*.md")]}


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, names)
    return names


def test_readme_example_finds_its_sources():
    result = run_examples(ROOT / "README.md")["result"]
    assert result.count == 2
    assert [*result.azimuth[:2], *result.elevation[:2]] == pytest.approx([40, 200, 30, 60])


@pytest.mark.parametrize(
    ("page", "outcome"),
    [
        ("index", lambda names: names["result"].count == 2),
        ("unrolled", lambda names: names["after"].mean() > names["before"].mean()),
        ("comparing", lambda names: len(names["rows"]) == 6),
        (
            "places",
            lambda names: abs(names["near"].distance[0] - 12) < 0.01 and names["fix"].crossed,
        ),
        ("signals", lambda names: np.mean(abs(names["apart"] - names["sent"]) ** 2) < 1e-3),
        ("shapes", lambda names: names["result"].count == 2),
        ("time", lambda names: (r := names["result"]).track[0] == 1 and abs(r.azimuth[0] - 78) < 1),
        ("recordings", lambda names: abs(names["result"].azimuth[0] - 75) < 1e-3),
        ("faults", lambda names: [f[:2] for f in names["health"].faults] == [("inverted", (3,))]),
        ("calibration", lambda names: jt.estimate(names["y"], names["array"]).count == 1),
        (
            "frames",
            lambda names: np.allclose(
                names["followed"].uv.sum(1), names["scenes"].uv.sum(1), atol=0.05
            ),
        ),
        ("formats", lambda names: names["samples"].shape == (20, 8)),
    ],
)
def test_examples_run(page, outcome, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("capture.mat", {"y": np.full((20, 8), 1j)})
    assert outcome(run_examples(ROOT / "docs" / f"{page}.md"))


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_scripts_run_and_draw(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "2"])  # steps, for the one that trains
    runpy.run_path(str(script))
    assert (tmp_path / f"{script.stem}.png").exists()
    assert f"](examples/{script.name})" in PAGES[ROOT / "docs/examples.md"]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^- `jade_torch\.(\w+)`$", PAGES[ROOT / "docs/reference.md"], re.MULTILINE)
    assert sorted(listed) == jt.__all__


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page, path)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert not anchor or anchor in slugs, (page, anchor)

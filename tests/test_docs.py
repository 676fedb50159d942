import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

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
        ("interface", lambda names: abs(names["one"].azimuth[0] - 75) < 1e-3),
        ("unrolled", lambda names: np.mean(names["errors"][-5:]) < names["errors"][0] / 2),
        ("benchmarks", lambda names: names["results"].methods == ("ml", "mine")),
        ("time", lambda names: (r := names["result"]).track[0] == 1 and abs(r.azimuth[0] - 78) < 1),
        ("recordings", lambda names: abs(names["result"].azimuth[0] - 75) < 1e-3),
        ("radar", lambda names: names["found"].shape == (5, 3) and Path("targets.png").exists()),
        ("faults", lambda names: [f[:2] for f in names["health"].faults] == [("inverted", (3,))]),
        ("calibration", lambda names: abs(names["found"].elevation[0] - 20) < 0.01),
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


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page, path)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert not anchor or anchor in slugs, (page, anchor)

"""The paper's figures and times, from `jade benchmark --paper`."""

import shutil
import tempfile
from pathlib import Path

from common import FIGURES, publish_table, run_alone

with tempfile.TemporaryDirectory() as folder:
    run_alone("-m", "jade_torch", "benchmark", "--paper", "--output", folder)
    for name in ("close_pair", "convergence"):
        shutil.copy(Path(folder, f"{name}.png"), FIGURES)
    header, _, *rows = Path(folder, "times.md").read_text("utf-8").splitlines()
publish_table("times", [list(map(str.strip, row.split("|")[1:-1])) for row in (header, *rows)])

import re
from pathlib import Path

import jade_torch

LAYERS = [
    "runtime",
    "names storage progress batching short_time units values",
    "readers",
    "model",
    "focus counting",
    "results",
    "solver search",
    "baselines",
    "diagnosis methods",
    "covariances",
    "estimation sound",
    "calibration separation",
    "plots",
    "places recordings benchmark training",
    "cli",
    "__main__ __init__",
]


def test_imports_point_one_way():
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    package = Path(jade_torch.__file__).parent
    for path in package.rglob("*.py"):
        home = Path(path.relative_to(package).parts[0]).stem
        for used in set(re.findall(r"from jade_torch\.(\w+)", path.read_text("utf-8"))) - {home}:
            assert level[used] < level[home], f"{path.name} in {home} imports {used}"

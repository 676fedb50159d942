import re
from pathlib import Path

import jade_torch

# Each may import those before it. The baselines are methods of `estimate` too.
LAYERS = [
    "tensors",
    "names storage progress batching",
    "toolkit.readers",
    "model",
    "solver search",
    "benchmark.baselines",
    "estimation",
    "toolkit.sound",
    "toolkit.calibration toolkit.separation",
    "plots",
    "toolkit benchmark training",
    "cli",
    "__main__ __init__",
]
LEVEL = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}


def home_of(module):
    return max((name for name in LEVEL if f"{module}.".startswith(f"{name}.")), key=len)


def test_imports_point_one_way():
    package = Path(jade_torch.__file__).parent
    for path in package.rglob("*.py"):
        home = home_of(".".join(path.relative_to(package).with_suffix("").parts))
        for found in re.findall(r"from jade_torch\.([\w.]+) import (\w*)", path.read_text("utf-8")):
            used = home_of(".".join(found))
            assert used == home or LEVEL[used] < LEVEL[home], (
                f"{path.name} in {home} imports {used}"
            )

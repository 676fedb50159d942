"""A benchmark's results, and their file."""

import json
import math
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from jade_torch.benchmark.methods import RESERVED
from jade_torch.benchmark.statistics import (
    Interval,
    Summary,
    Trials,
    check_block,
    summarise,
    trials_of,
)
from jade_torch.benchmark.study import BLOCK, Point, Study, study_from_dict, study_to_dict
from jade_torch.benchmark.tables import cells, markdown_table
from jade_torch.storage import PathLike, envelope, opened, read_json, write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KIND, _VERSION = "benchmark", 5
_BY_ANGLE = "azimuth_deg", "elevation_deg", "azimuth_bias_deg", "elevation_bias_deg"
_BY_COUNT = "counted", "missed", "false"
_BY_DISTANCE = "distance_error", "distance_bound"


class Key(NamedTuple):
    """Names a block of trials."""

    method: str
    snr_db: float
    block: int
    at: Point = ()


@dataclass(frozen=True)
class BenchmarkResults:
    """Every trial of a benchmark. Printing it gives a Markdown table.

    In a sweep, its methods take each swept quantity's value by name, as `pair_separation=0.05`.
    The SNR may be left out if there is only one.

    Attributes:
        study: the scenes.
        methods: their names.
        weights_sha256: of the user's weights file, if there was one.
        machine: what the times were measured on.
    """

    study: Study
    methods: tuple[str, ...]
    weights_sha256: str | None
    machine: str
    _blocks: dict[Key, dict[str, Any]]
    _custom: tuple[str, ...] = ()  # the methods that are the user's own
    _summaries: dict[Key, Summary] = field(default_factory=dict, init=False, compare=False)

    def summary(self, method: str, snr_db: float | None = None, **at: float) -> Summary:
        """The figures of one method at one SNR."""
        keys = self._keys(method, snr_db, at)
        if keys[0] not in self._summaries:
            blocks, counts = [self._blocks[key] for key in keys], at.get("count", self.study.count)
            self._summaries[keys[0]] = summarise(blocks, self.study.array.sky, bool(counts))
        return self._summaries[keys[0]]

    def trials(self, method: str, snr_db: float | None = None, **at: float) -> Trials:
        """Each trial's estimates beside its truth."""
        blocks = [self._blocks[key] for key in self._keys(method, snr_db, at)]
        if not all("found" in block for block in blocks):
            raise ValueError("results from before release 0.4 hold no estimates: run them again")
        return trials_of(blocks)

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each method, SNR and point of the sweep, as `pandas.DataFrame` takes.

        The keys are those of `Summary`. An interval's ends have "_low" and "_high" after the name.
        """
        study, rows = self.study, []
        extras = _BY_COUNT * (study.count or "count" in study.sweep)
        extras += _BY_DISTANCE * bool(study.array.imperfections.span)
        for point, snr_db, method in product(study.points, study.snr_db, self.methods):
            summary = self.summary(method, snr_db, **dict(point))
            row = {"method": method, "snr_db": snr_db, "trials": study.trials} | dict(point)
            for name in (*summary._fields, *_BY_ANGLE, *extras):
                figure = getattr(summary, name)
                ends = ("", "_low", "_high") if isinstance(figure, Interval) else ("",)
                values = figure if isinstance(figure, Interval) else (figure,)
                row |= {name + end: float(v) for end, v in zip(ends, values, strict=True)}
            rows.append(row)
        return rows

    def plot(self) -> "Figure":
        """The errors, the failures and the time, against the SNR or what is swept."""
        from jade_torch.benchmark.figures import plot_benchmark

        return plot_benchmark(self)

    def draw(self, ax: "Axes", figure: str, **fixed: float) -> None:
        """Draw one of `Summary`'s intervals, such as "rmsae_deg", on your own axes.

        `fixed` gives a value to all but one of the SNR and the swept quantities that have several.
        """
        from jade_torch.benchmark.figures import draw

        draw(self, ax, figure, fixed)

    def __repr__(self) -> str:
        return markdown_table(cells(self.rows(), list(self.study.sweep)))

    def _keys(self, method: str, snr_db: float | None, at: dict[str, float]) -> list[Key]:
        study = self.study
        at = {name: values[0] for name, values in study.sweep.items() if not values[1:]} | at
        snr_db = study.snr_db[0] if snr_db is None and not study.snr_db[1:] else snr_db
        point, blocks = tuple(sorted(at.items())), math.ceil(at.get("trials", study.trials) / BLOCK)
        keys = [Key(method, snr_db, block, point) for block in range(blocks)]  # type: ignore[arg-type]
        if not all(key in self._blocks for key in keys):
            swept = "".join(f", and {name}= one of {v}" for name, v in study.sweep.items())
            raise ValueError(
                f"there are no whole results for {method!r} at {snr_db} dB{f' and {at}' * bool(at)}"
                f": the benchmark has {', '.join(self.methods)} at {study.snr_db} dB{swept}"
            )
        return keys


def save_benchmark(results: BenchmarkResults, path: PathLike) -> None:
    """Write JSON, atomically."""
    blocks = [
        key._asdict() | {"at": dict(key.at)} | results._blocks[key]
        for key in sorted(results._blocks)
    ]
    chosen = {"methods": results.methods, "weights_sha256": results.weights_sha256}
    content = {
        "settings": study_to_dict(results.study) | chosen | {"custom": results._custom},
        "machine": results.machine,
        "blocks": blocks,
    }
    text = json.dumps(envelope(_KIND, _VERSION) | content, separators=(",", ":"))
    write_text(path, text + "\n")


def load_benchmark(path: PathLike) -> BenchmarkResults:
    """Read the `results.json` of a benchmark."""
    with opened(read_json(path), path, _KIND, _VERSION) as content:
        settings, blocks = content["settings"], {}
        methods, weights = tuple(settings.pop("methods")), settings.pop("weights_sha256")
        custom = settings.pop("custom", [name for name in methods if name not in RESERVED])
        for trials in content["blocks"]:
            place = [trials.pop(name) for name in Key._fields[:3]]
            blocks[Key._make([*place, tuple(sorted(trials.pop("at", {}).items()))])] = trials
            check_block(trials, has_estimates=content["version"] > 3)
        study = study_from_dict(settings)
        return BenchmarkResults(study, methods, weights, content["machine"], blocks, tuple(custom))

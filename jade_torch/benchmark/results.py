"""A benchmark's results, and their file."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any

from jade_torch.benchmark.statistics import Interval, Summary, summarise
from jade_torch.benchmark.study import Study, study_from_dict, study_to_dict
from jade_torch.storage import PathLike, envelope, opened, read_json, write_text

_KIND, _VERSION = "benchmark", 3
# Underscores inside a word, which are plain text as they stand; or else a character of markup.
_MARKUP = re.compile(r"((?<=[^\W_])_+(?=[^\W_]))|[\\|`*<>\[\]&_~$]")
Key = tuple[str, float, int]  # method, SNR in dB, block


@dataclass(frozen=True)
class BenchmarkResults:
    """Every trial of a benchmark. Printing it gives a Markdown table.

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

    def summary(self, method: str, snr_db: float) -> Summary:
        """The figures of one method at one SNR."""
        keys = [(method, snr_db, block) for block in range(self.study.num_blocks)]
        if not all(key in self._blocks for key in keys):
            raise ValueError(
                f"there are no whole results for {method!r} at {snr_db:g} dB: the benchmark has "
                f"{', '.join(self.methods)} at {self.study.snr_db} dB"
            )
        return summarise([self._blocks[key] for key in keys])

    def __repr__(self) -> str:
        header = ["SNR (dB)", "method", "RMSAE (°)", "bound (°)", "median (°)"]
        rows = [[*header, "lost (%)", "resolved (%)", "ms per snapshot"]]
        for snr_db in self.study.snr_db:
            for method in self.methods:
                s = self.summary(method, snr_db)
                errors = [_cell(s.rmsae_deg), f"{s.bound_deg:.3g}", _cell(s.median_deg)]
                shares = [_cell(s.lost, 100), _cell(s.resolved, 100), _cell(s.milliseconds)]
                rows.append([f"{snr_db:g}", _escaped(method), *errors, *shares])
        return markdown_table(rows)


def markdown_table(rows: list[list[str]]) -> str:
    """Aligned rows, of which the first is the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in ruled)


def save_benchmark(results: BenchmarkResults, path: PathLike) -> None:
    """Write JSON, atomically."""
    blocks = [
        {"method": method, "snr_db": snr_db, "block": block} | trials
        for (method, snr_db, block), trials in sorted(results._blocks.items())
    ]
    chosen = {"methods": results.methods, "weights_sha256": results.weights_sha256}
    content = {
        "settings": study_to_dict(results.study) | chosen,
        "machine": results.machine,
        "blocks": blocks,
    }
    text = json.dumps(envelope(_KIND, _VERSION) | content, separators=(",", ":"))
    write_text(path, text + "\n")


def load_benchmark(path: PathLike) -> BenchmarkResults:
    """Read the `results.json` of a benchmark."""
    with opened(read_json(path), path, _KIND, _VERSION) as content:
        settings = content["settings"]
        methods, weights = tuple(settings.pop("methods")), settings.pop("weights_sha256")
        blocks = {(b.pop("method"), b.pop("snr_db"), b.pop("block")): b for b in content["blocks"]}
        study = study_from_dict(settings)
        return BenchmarkResults(study, methods, weights, content["machine"], blocks)


def _cell(interval: Interval, scale: float = 1) -> str:
    value, low, high = (scale * number for number in interval)
    if math.isnan(value):
        return "-"
    return f"{value:.3g}" if math.isnan(low) else f"{value:.3g} [{low:.3g}, {high:.3g}]"


def _escaped(name: str) -> str:
    """A user's name for a method, as plain text in Markdown."""
    return _MARKUP.sub(lambda m: m[1] or "\\" + m[0], " ".join(name.split()))

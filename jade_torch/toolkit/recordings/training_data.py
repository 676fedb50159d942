"""From recordings to the snapshots and labels that training takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jade_torch.model.array import Array
from jade_torch.storage import PathLike
from jade_torch.toolkit.recordings.calibrating import training_sample
from jade_torch.toolkit.recordings.opening import Layout
from jade_torch.toolkit.recordings.staging import stage
from jade_torch.toolkit.recordings.takes import directions_for, open_takes


class TrainingData(NamedTuple):
    """P snapshots, drawn evenly from any number."""

    array: Array
    snapshots: np.ndarray  # (P, N) complex
    labels: np.ndarray | None  # (P, 1, 3) unit vectors
    notes: list[str]


def open_training_data(
    files: Sequence[PathLike],
    layout: Layout | None,
    directions: PathLike | None,
    band: tuple[float, float] | None,
    remove_dc: bool,
    **options: Any,
) -> TrainingData:
    """`directions` is as in `directions_for`, and the options are those of `open_with_array`."""
    opened = open_takes(files, layout, **options)
    recordings = [one.recording for one in opened]
    if (first := recordings[0]).kind != "snapshots":
        cure = "measure its channels with `jade calibrate`"
        raise ValueError(
            f"{first.name} holds {first.kind}, but the solver trains on complex snapshots: "
            + (cure if first.kind == "sound" else "give the samples themselves")
        )
    angles = directions_for(recordings, directions)
    sample, array = training_sample([stage(one, band, remove_dc) for one in opened], angles)
    notes = list(dict.fromkeys(text for one in recordings for text in one.notes))
    notes.append(
        f"training on {len(sample.y):,} snapshots, {'with' if angles else 'without'} directions"
    )
    return TrainingData(array, sample.y, sample.toward[:, None] if angles else None, notes)

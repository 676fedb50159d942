"""Which of a recording's channels are the array's."""

from dataclasses import replace

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.recording import Recording


def with_map(
    source: Recording, layout: Layout, mapped: list[int] | None
) -> tuple[Layout, tuple[str, ...]]:
    """The layout, with the channels of the map if the recording has them; and notes."""
    width = source.num_channels
    if not mapped or mapped == list(range(width)):
        return layout, ()
    if max(mapped) >= width:
        if mapped == sorted(mapped):
            return layout, ()
        return layout, (f"took the {width} channels in their order, as the channel map needs more",)
    listed = ",".join(map(str, mapped))
    return replace(layout, channels=mapped), (
        f"took channels {listed} (from 0), by the channel map",
    )


def kept_channels(source: Recording, layout: Layout) -> list[int]:
    width = source.num_channels
    if width < 2:
        raise Refusal("has one channel, which gives no direction; give every sensor's data")
    keep = layout.channels or range(width)
    if not all(0 <= channel < width for channel in layout.channels or ()):
        raise Refusal(f"has {width} channels; give `channels=` between 0 and {width - 1}")
    if layout.sensors not in (None, len(keep)):
        raise Refusal(
            f"gives {len(keep)} channels for {layout.sensors} sensors; "
            "check the array's size, or choose with `channels=`"
        )
    return list(keep)


def kept_positions(source: Recording, keep: list[int], sensors: int | None) -> np.ndarray | None:
    positions = source.positions_m
    if positions is not None and len(positions) == source.num_channels:
        return positions[keep]
    if positions is None or sensors is not None:  # The caller has a geometry of its own.
        return None
    raise Refusal(
        f"has {len(positions)} positions for {source.num_channels} channels; "
        "describe the array with `sensors=`"
    )

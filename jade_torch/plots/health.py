"""Each channel's health, side by side."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jade_torch.estimation.screening.faults import Fault, kinds_at
from jade_torch.plots.style import panels

_SOUND, _FAULTY = "#0072B2", "#CC3311"
_SILENCE = -60.0  # dB, at which anything quieter is drawn


def draw_health(
    faults: Sequence[Fault], level_db: np.ndarray, shared: np.ndarray, clipped: np.ndarray
) -> Figure:
    """Three panels of values (N,), under the faults in words."""
    figure, axes = panels(3, width=3.4)
    channels = np.arange(len(level_db))
    is_faulty = np.array([bool(kinds_at(faults, n)) for n in channels.tolist()])
    levels = level_db.clip(_SILENCE)
    shown = {
        "level over the median (dB)": (levels, min(levels.min(), -3), max(levels.max(), 3)),
        "power shared with other channels": (shared, 0, 1),
        "samples clipped": (clipped, 0, max(clipped.max(), 0.01)),
    }
    for ax, (name, (values, low, high)) in zip(axes, shown.items(), strict=True):
        for chosen, colour, marker in ((~is_faulty, _SOUND, "o"), (is_faulty, _FAULTY, "X")):
            ax.vlines(channels[chosen], 0, values[chosen], color=colour)
            ax.plot(channels[chosen], values[chosen], marker, color=colour, markersize=7)
        margin = 0.06 * (high - low)
        ax.set(xlabel="channel", ylabel=name, ylim=(low - margin, high + margin))
        ax.set_xlim(-0.5, len(channels) - 0.5)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax in axes[1:]:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    problems = [textwrap.shorten(fault.problem, 120) for fault in faults]
    title = "\n".join(problems) or "no fault was found"
    figure.suptitle(title, color=_FAULTY if faults else "black", fontsize=11)
    return figure

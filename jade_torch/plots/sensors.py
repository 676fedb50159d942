"""Each channel's health, and what a calibration learned of it."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, PercentFormatter

from jade_torch.estimation.screening.faults import Fault, kinds_at
from jade_torch.model.array import changed
from jade_torch.model.imperfections import Channels, Imperfections
from jade_torch.plots.style import log_scale, panels
from jade_torch.toolkit.calibration.choice import Outcome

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


# What a calibration learned, and what it does for left-out pilots.

_FAINTEST = -40.0  # dB


def plot_calibration(outcome: Outcome) -> Figure:
    """The level and phase of each sensor, any coupling, and the scores against azimuth."""
    C, pattern = outcome.array.coupling, outcome.array.imperfections.pattern
    # Patterns can stand in for much of the coupling, so beside them only the whole is drawn.
    is_coupled = C is not None and np.count_nonzero(C) > len(C) and not pattern
    figure, axes = panels(*((2, 2) if is_coupled else (2 + bool(outcome.scores), 1)))
    if pattern:
        _patterns(figure, axes[:2], outcome)
    elif channels := outcome.array.imperfections.channels:
        _channels(figure, axes[:2], channels)
    elif C is not None:
        for ax, values in zip(axes[:2], _level_and_phase(C.diagonal()), strict=True):
            ax.stem(values, basefmt="k-")
            ax.set_xlabel("Sensor")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel("Level (dB)")
    axes[1].set_ylabel("Phase (°)")
    if C is not None and is_coupled:
        _coupling(figure, axes[2], C)
    if outcome.scores:
        _scores(axes[-1], outcome, *outcome.scores)
    figure.suptitle(f"Fitted {outcome.fitted}")
    return figure


def _patterns(figure: Figure, axes: list[Axes], outcome: Outcome) -> None:
    azimuth, elevation = np.linspace(0, 360, 361), float(np.median(outcome.angles[1]))
    arrays = outcome.array, changed(outcome.array, Imperfections())
    found, ideal = (array.steering(azimuth, elevation) for array in arrays)
    _curves(figure, axes, azimuth, found / ideal, f"Azimuth (°) at elevation {elevation:.0f}°")
    for ax in axes:
        ax.xaxis.set_major_locator(MultipleLocator(90))


def _channels(figure: Figure, axes: list[Axes], channels: Channels) -> None:
    low, high = channels.frequencies[[0, -1]]
    hertz = np.geomspace(low, high, 1000)
    _lines(figure, axes, hertz, channels.at(hertz), "Frequency (Hz)")
    for ax in axes:
        ax.set_xscale("log")


def _curves(figure: Figure, axes: list[Axes], x: np.ndarray, gains: np.ndarray, label: str) -> None:
    """A curve for each column of `gains` (X, N), less the level and phase that all share."""
    gains = gains / np.sqrt(np.mean(np.abs(gains) ** 2, 1, keepdims=True))
    shared = (gains * gains.mean(0).conj()).sum(1, keepdims=True)
    _lines(figure, axes, x, gains * np.exp(-1j * np.angle(shared)), label)


def _lines(figure: Figure, axes: list[Axes], x: np.ndarray, gains: np.ndarray, label: str) -> None:
    level, phase = _level_and_phase(gains)
    colours = ScalarMappable(Normalize(-0.5, gains.shape[1] - 0.5), colormaps["viridis"])
    for ax, values in zip(axes, (level, np.unwrap(phase, period=360, axis=0)), strict=True):
        ax.set_prop_cycle(color=colours.to_rgba(np.arange(gains.shape[1])))
        ax.plot(x, values, linewidth=1)
        ax.set(xlabel=label, xlim=(x[0], x[-1]))
    figure.colorbar(colours, ax=axes[1], label="Sensor", ticks=MaxNLocator(integer=True))


def _coupling(figure: Figure, ax: Axes, C: np.ndarray) -> None:
    image = ax.imshow(_level_and_phase(C)[0], vmin=_FAINTEST, vmax=0, cmap="magma")
    ax.set(xlabel="From sensor", ylabel="Into sensor")
    ax.grid(visible=False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, ax=ax, label="Coupling (dB)")


def _scores(ax: Axes, outcome: Outcome, before: np.ndarray, after: np.ndarray) -> None:
    scale, name = (100, "Misfit (%)") if outcome.is_blind else (1, "Error (°)")
    looks = {"before": ("#E69F00", "x"), "after": ("#0072B2", ".")}
    for (label, (colour, marker)), scores in zip(looks.items(), (before, after), strict=True):
        shown = (scale * scores).clip(1e-3)
        ax.plot(outcome.angles[0], shown, marker, color=colour, markersize=5, label=label)
    log_scale(ax)
    ax.set(xlabel="Azimuth (°)", ylabel=f"{name}, left out", xlim=(-5, 365))
    ax.xaxis.set_major_locator(MultipleLocator(90))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _level_and_phase(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 20 * np.log10(np.abs(gains).clip(10 ** (_FAINTEST / 20))), np.angle(gains, deg=True)

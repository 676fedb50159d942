"""What a calibration learned, and what it does for left-out pilots."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from jade_torch.model.array import changed
from jade_torch.model.departures import Channels, Departures
from jade_torch.plots.style import log_scale, panels
from jade_torch.toolkit.calibration.outcome import Outcome

_FAINTEST = -40.0  # dB


def plot_calibration(outcome: Outcome) -> Figure:
    """The level and phase of each sensor, any coupling, and the scores against azimuth."""
    C, pattern = outcome.array.coupling, outcome.array.departures.pattern
    # Patterns can stand in for much of the coupling, so beside them only the whole is drawn.
    is_coupled = C is not None and np.count_nonzero(C) > len(C) and not pattern
    figure, axes = panels(*((2, 2) if is_coupled else (2 + bool(outcome.scores), 1)))
    if pattern:
        _patterns(figure, axes[:2], outcome)
    elif channels := outcome.array.departures.channels:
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
    arrays = outcome.array, changed(outcome.array, Departures())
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

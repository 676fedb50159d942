"""How real sensors depart from identical ones that hear plane waves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from jade_torch.model.response import Bumps, Displaced, Facing, Gain, Measured, Near
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import on_host

# A sensor this near the centre, as a share of the radius, has no outward.
_CENTRAL = 0.01
_NEAREST = 0.2  # of the radius; a source may stand before the middle of a long line
Distance = float | Sequence[float] | None  # of all the sources, or a span to search; None for far


class Pattern(NamedTuple):
    """Each sensor's measured gain against direction: 1 plus a weighted sum of `Bumps`."""

    axes: np.ndarray  # (D, 3) in the user's frame
    centres: np.ndarray  # (J, D) cosines
    width: float
    reach: float
    weights: np.ndarray  # (J + 1, N) complex

    def bumps(self, frame: np.ndarray, like: Tensor) -> Bumps:
        """Return the bumps over cosines along the rows of `frame` (P, 3), in `like`'s dtype."""
        axes, centres = (like.new_tensor(part) for part in (self.axes @ frame.T, self.centres))
        return Bumps(axes, centres, self.width, self.reach)


class Channels(NamedTuple):
    """Each microphone's measured gain against frequency."""

    frequencies: np.ndarray  # (F,) in Hz, rising
    log_gains: np.ndarray  # (F, N) complex, with unwrapped phases, less the delays
    delays: np.ndarray  # (N,) in seconds

    @property
    def signs(self) -> np.ndarray:
        """Each channel's sign (N,), which is −1 where it is inverted."""
        return np.where(np.cos(self.log_gains.imag).mean(0) < 0, -1, 1)

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """The gains (F, N) at `frequencies` (F,) in Hz. Only the delays go on beyond the band."""
        logs = [np.interp(frequencies, self.frequencies, column) for column in self.log_gains.T]
        return np.exp(np.transpose(logs) - 2j * np.pi * np.outer(frequencies, self.delays))


class Cables(NamedTuple):
    """Each channel's delay, as the length that the wave travels in that time."""

    lengths: np.ndarray  # (N,)
    wavelength: float  # at which the coupling is stated
    span: np.ndarray  # (2,) the shortest and the longest wavelength that was measured

    def at(self, wavelength: float | np.ndarray) -> np.ndarray:
        """The factors (..., N) on the coupling's rows at other wavelengths (...)."""
        detuning = 1 / np.asarray(wavelength) - 1 / self.wavelength
        return np.exp(-2j * np.pi * detuning[..., None] * self.lengths)


class Unheard(NamedTuple):
    """M sensors whose channels were left out, but which still couple into the N that remain."""

    places: np.ndarray  # (M, 3) about the centroid of those that remain
    leaks: np.ndarray  # (N, M) complex: their columns of the coupling
    offsets: np.ndarray  # (M, 3) as in `Imperfections`
    weights: np.ndarray  # (J + 1, M) complex, as in `Pattern`; one row of zeros without one


@dataclass(frozen=True, eq=False)
class Imperfections:
    """The response is C·(g(d) ⊙ a₀(d)), with a₀ a plane wave. Lengths are in the positions' unit.

    Attributes:
        coupling: C, (N, N) complex.
        directivity, distance: as in `Array`, where the distance is one number.
        span: the least and the greatest distance, where each source's own is to be found.
        centre: (3,) from the centroid to the point that those three refer to, once they differ.
        pattern: the measured part of g.
        offsets: (N, 3) from each sensor's stated place to where training found it.
        channels: what `estimate_sound` divides each channel by.
        bias: the deviation, in scaled cosines, of the error that a blind calibration could not see.
        cables: how C changes with the wavelength.
        misfit: the share of a left-out pilot's power that the response leaves unexplained, beyond
            the noise; 0 if it is unknown.
        unheard: sensors that add columns to C, and entries to g and a₀, after the array's own.
    """

    coupling: np.ndarray | None = None
    directivity: float = 0.0
    distance: float | None = None
    centre: np.ndarray | None = None
    pattern: Pattern | None = None
    channels: Channels | None = None
    bias: float = 0.0
    offsets: np.ndarray | None = None
    cables: Cables | None = None
    misfit: float = 0.0
    span: tuple[float, float] | None = None
    unheard: Unheard | None = None

    @property
    def is_calibrated(self) -> bool:
        """Whether anything was measured."""
        measured = self.coupling, self.pattern, self.offsets, self.channels
        return any(part is not None for part in measured)

    @property
    def is_learned(self) -> bool:
        """Whether it was measured by training, which alone finds offsets."""
        return self.offsets is not None

    @property
    def is_directional(self) -> bool:
        """Whether g is anything but 1."""
        return bool(self.directivity or self.distance or self.pattern or self.is_learned)

    @property
    def known(self) -> Imperfections:
        """The imperfections that were stated, without any that were measured."""
        return Imperfections(None, self.directivity, self.distance, self.centre, span=self.span)

    @property
    def facts(self) -> list[str]:
        """Each imperfection in a few words."""
        facts = [f"directivity {self.directivity:.3g}"] if self.directivity else []
        facts += [f"sources at {self.distance:.4g}"] if self.distance else []
        facts += ["sources from {:.4g} to {:.4g}".format(*self.span)] if self.span else []
        return facts + ["calibrated"] * self.is_calibrated

    @property
    def key(self) -> tuple:
        """Equal for equal values."""
        parts = [self.coupling, self.centre, *(self.pattern or ()), self.offsets]
        parts += [*(self.channels or ()), *(self.cables or ()), *(self.unheard or ())]
        values = (None if part is None else np.asarray(part).tobytes() for part in parts)
        return self.directivity, self.distance, self.span, self.bias, self.misfit, *values

    @property
    def mixing(self) -> np.ndarray | None:
        """C with the columns of any unheard sensors, (N, N + M)."""
        if self.coupling is None or self.unheard is None:
            return self.coupling
        return np.hstack([self.coupling, self.unheard.leaks])

    def elements(self, sensors: np.ndarray, wavelength: float) -> np.ndarray:
        """`sensors` (N, 3) in wavelengths about their centroid, and then any unheard ones."""
        if self.unheard is None:
            return sensors
        return np.vstack([sensors, self.unheard.places / wavelength])

    def mixed(self, rows: np.ndarray) -> Imperfections:
        """Return the imperfections of channels that are the sums `rows` (N, N) of these ones."""
        coupling = read_only(rows.copy() if self.coupling is None else rows @ self.coupling)
        unheard = self.unheard and self.unheard._replace(leaks=rows @ self.unheard.leaks)
        return replace(self, coupling=coupling, unheard=unheard)

    def gains(
        self,
        sensors: np.ndarray,
        wavelength: float,
        frame: np.ndarray,
        like: Tensor,
        distance: Any = None,
    ) -> list[Gain]:
        """The factors of g, as real tensors `like` this one and their complex kin.

        Args:
            sensors: (N, 3) in wavelengths, about their centroid.
            wavelength: in the positions' unit.
            frame: (P, 3), the axes of the cosines that the factors will be given.
            like: for its dtype and device.
            distance: (..., K, 1) of each source, in place of the one for all.
        """
        outward = self.elements(sensors, wavelength)
        outward = outward if self.centre is None else outward - self.centre / wavelength
        offsets, weights = self._of_elements(len(sensors))
        lengths = np.linalg.norm(outward, axis=1)
        gains: list[Gain] = []
        if self.directivity:
            b = self.directivity * (lengths > _CENTRAL * lengths.max())
            faces = outward * (b / lengths.clip(1e-30))[:, None]
            gains.append(Facing(like.new_tensor(1 - b), like.new_tensor(faces @ frame.T)))
        if (distance := self.distance if distance is None else distance) is not None:
            along, squared = like.new_tensor(outward @ frame.T), like.new_tensor(lengths**2)
            gains.append(Near(along, squared, distance / wavelength))
        if self.offsets is not None:
            gains.append(Displaced(like.new_tensor(offsets @ frame.T / wavelength)))
        if self.pattern:
            measured = like.new_tensor(weights, dtype=like.dtype.to_complex())
            gains.append(Measured(self.pattern.bumps(frame, like), measured))
        return gains

    def subset(self, kept: list[int], positions: np.ndarray) -> Imperfections:
        """Keep some of the sensors at `positions` (N, 3), which go on facing as they did."""
        coupling, pattern, channels, centre = self.coupling, self.pattern, self.channels, None
        coupling = None if coupling is None else read_only(coupling[np.ix_(kept, kept)])
        pattern = pattern and pattern._replace(weights=pattern.weights[:, kept])
        channels = channels and Channels(
            channels.frequencies, channels.log_gains[:, kept], channels.delays[kept]
        )
        if self.directivity or self.distance or self.span:
            centre = positions.mean(0) - positions[kept].mean(0)
            centre += 0 if self.centre is None else self.centre
        offsets = None if self.offsets is None else self.offsets[kept]
        cables = self.cables and self.cables._replace(lengths=self.cables.lengths[kept])
        return replace(
            self,
            coupling=coupling,
            centre=centre,
            pattern=pattern,
            channels=channels,
            offsets=offsets,
            cables=cables,
            unheard=self._unheard_beside(kept, positions),
        )

    def at(self, wavelength: float) -> Imperfections:
        """Return the imperfections with the coupling that holds at this wavelength."""
        if self.cables is None or self.coupling is None or wavelength == self.cables.wavelength:
            return self
        delayed = self.mixed(np.diag(self.cables.at(wavelength)))
        return replace(delayed, cables=self.cables._replace(wavelength=wavelength))

    def scaled(self, factor: float) -> Imperfections:
        """Restate the lengths in a unit that is smaller by this factor."""
        centre, offsets = (None if x is None else factor * x for x in (self.centre, self.offsets))
        distance = self.distance and factor * self.distance
        cables = self.cables and Cables._make(factor * part for part in self.cables)
        span = self.span and (factor * self.span[0], factor * self.span[1])
        lengths: dict = {"distance": distance, "span": span, "centre": centre, "offsets": offsets}
        if (unheard := self.unheard) is not None:
            lengths["unheard"] = unheard._replace(
                places=factor * unheard.places, offsets=factor * unheard.offsets
            )
        return replace(self, cables=cables, **lengths)

    def _of_elements(self, N: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets (N + M, 3) and the pattern's weights (J + 1, N + M); zeros where unknown."""
        offsets = np.zeros((N, 3)) if self.offsets is None else self.offsets
        weights = self.pattern.weights if self.pattern else np.zeros((1, N), complex)
        if self.unheard is None:
            return offsets, weights
        return np.vstack([offsets, self.unheard.offsets]), np.hstack(
            [weights, self.unheard.weights]
        )

    def _unheard_beside(self, kept: list[int], positions: np.ndarray) -> Unheard | None:
        if (mixing := self.mixing) is None:
            return None
        others = [n for n in np.flatnonzero(mixing[kept].any(0)).tolist() if n not in kept]
        if not others:
            return None
        centred, (offsets, weights) = positions - positions.mean(0), self._of_elements(len(mixing))
        places = self.elements(centred, 1.0)[others] - centred[kept].mean(0)
        return Unheard(places, mixing[np.ix_(kept, others)], offsets[others], weights[:, others])


def stated(
    positions: np.ndarray, coupling: ArrayLike | None, directivity: float, distance: Distance
) -> Imperfections:
    """Check the arguments of `Array` for these `positions` (N, P), and return what they state."""
    if not 0 <= (directivity := on_host(directivity)) <= 1:
        raise ValueError(
            "`directivity=` runs from 0, for none, through 0.5, a cardioid, to 1, a figure of "
            f"eight; got {directivity}"
        )
    matrix = None if coupling is None else _coupling_matrix(coupling, len(positions))
    radius = np.linalg.norm(positions - positions.mean(0), axis=1).max()
    if np.ndim(distance := math.inf if distance is None else on_host(distance)):
        return Imperfections(matrix, float(directivity), span=span_of(distance, radius))
    if not distance > radius:
        raise ValueError(
            f"`distance=` must reach beyond the farthest sensor, {radius:.4g} from the centroid, "
            f"got {distance}: give it in the positions' unit"
        )
    return Imperfections(
        matrix, float(directivity), None if distance == math.inf else float(distance)
    )


def span_of(ends: ArrayLike, radius: float) -> tuple[float, float]:
    """The least and the greatest distance, if they can be searched about an array of this size."""
    given = np.asarray(ends)
    if given.shape != (2,) or given.dtype.kind not in "iuf" or not given[0] < given[1]:
        raise ValueError(
            f"`distance=` is one number, or the least and a greater one, as 0.3,inf; got {ends!r}"
        )
    if not given[0] >= _NEAREST * radius:
        raise ValueError(
            f"`distance=` can begin at {_NEAREST * radius:.3g}, a fifth of the way to the farthest "
            f"sensor, got {given[0]:g}: give it in the positions' unit"
        )
    return float(given[0]), float(given[1])


def read_only(values: NDArray) -> NDArray:
    """Lock `values` against writing, and return them."""
    values.flags.writeable = False
    return values


def _coupling_matrix(coupling: ArrayLike, size: int) -> NDArray[np.complex128]:
    matrix = np.array(on_host(coupling), dtype=np.complex128)
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(
            f"expected coupling of shape ({size},) or ({size}, {size}), got {matrix.shape}"
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("the coupling must be finite and not all zero")
    return read_only(np.diag(matrix) if matrix.ndim == 1 else matrix)


# The smooth functions of direction that a measured pattern is a sum of.

_FEWEST_CENTRES, _MOST_CENTRES = 48, 256
# Combinations of bumps that are fainter than this would lose their sum to single precision.
_FAINTEST = 1e-6


def blank_pattern(sky: Sky, toward: np.ndarray, order: int) -> Pattern | None:
    """Bumps for harmonics up to this `order`, spread among unit vectors (P, 3), with no weights."""
    if not order:
        return None
    # On a great circle, a bump of this width has e⁻² of its power at that harmonic.
    axes, width = sky.frame[: sky.dimensions], 2 / order
    points = toward @ axes.T
    chosen, gaps = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < _MOST_CENTRES and gaps.max() > 1e-4:
        if len(chosen) >= _FEWEST_CENTRES and gaps.max() < width / 2:
            break
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    if len(chosen) == 1:
        return None
    centres = points[chosen]
    # By the third nearest neighbour, so that the holes among random directions count as covered.
    apart = np.sort(np.linalg.norm(centres[:, None] - centres, axis=-1))
    reach = float(np.median(apart[:, min(3, len(chosen) - 1)]))
    return Pattern(axes, centres, width, reach, np.empty((len(chosen) + 1, 0), complex))


def bumps_at(pattern: Pattern, toward: np.ndarray) -> np.ndarray:
    """Evaluate a pattern's bumps (P, J + 1) toward unit vectors (P, 3)."""
    points = torch.from_numpy(toward)
    bumps = pattern.bumps(np.eye(3), points)
    return torch.cat([bumps(block, slopes=False)[0] for block in points.split(4096)]).numpy()


def whitening(pattern: Pattern) -> np.ndarray:
    """Sums (J, R) of the bumps, whose weights are independent in a Gaussian process."""
    squared = np.square(pattern.centres[:, None] - pattern.centres).sum(-1)
    values, vectors = np.linalg.eigh(np.exp(-0.5 * squared / pattern.width**2))
    kept = values > _FAINTEST * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])

"""The checks of a recording's health, made on its stream as that is read for any purpose."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from jade_torch.estimation.rows import NARROWBAND
from jade_torch.estimation.screening.channels import dead_channels, mean_power
from jade_torch.estimation.screening.detector import FaultDetector
from jade_torch.estimation.screening.explanations import MOST_SOURCES, residual_of
from jade_torch.estimation.screening.faults import Channels, Fault, channels_with
from jade_torch.model.array import Array
from jade_torch.model.counting import FLOOR, MARGIN
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.tensors import on_host
from jade_torch.toolkit.calibration.blind import blind_gain
from jade_torch.toolkit.calibration.pilots import sample_of, usable_pilots
from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.readers.recording import unchosen
from jade_torch.toolkit.recordings.findings import Ready
from jade_torch.toolkit.recordings.staging import Staged, Stretch

FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS, _MOST_SENSORS = 64, 256, 64
_WORTH_ADVISING = 0.5  # a calibration that leaves more of the misfit would leave the ghosts too
_RECURRING = 0.3  # the correlation of two misfits that are not just noise


def unlike_model(y: np.ndarray, array: Array) -> Fault | None:
    """Whether a blind fit to most of the snapshots (T, N) mends the misfit of the rest."""
    is_calibrated = array.imperfections.known.key != array.imperfections.key
    if is_calibrated or array.num_sensors > _MOST_SENSORS:
        return None
    try:
        pilots = usable_pilots(y[:: -(-len(y) // _MOST_SNAPSHOTS)], array, 0, 0, None)
        if len(pilots.y) < FEWEST_SNAPSHOTS or not _misfit_recurs(array, pilots.y):
            return None
        gain = blind_gain(sample_of([pilots]), array)
    except ValueError:  # too few snapshots, or all from one place
        return None
    is_mended = gain.left < _WORTH_ADVISING and np.median(gain.before - gain.after) > FLOOR
    # The mixtures of a few fixed sources can also pass for one source that roams a warped sky.
    noise = np.median(gain.after) * array.num_sensors / max(array.sky.residual_dof(1), 0.5)
    is_roaming = _outside_one_scene(pilots.y) > MARGIN * noise
    is_unlike = gain.helps and is_mended and is_roaming
    return Fault("unlike_model", value=gain.left) if is_unlike else None


def _outside_one_scene(y: np.ndarray) -> float:
    """The power in a dimension of `y` (T, N) that a few fixed sources leave, over the mean one."""
    rising = np.linalg.eigvalsh(y.T @ y.conj())
    return float(rising[: max(len(rising) - MOST_SOURCES, 1)].mean() / rising.mean())


@torch.inference_mode()
def _misfit_recurs(array: Array, y: np.ndarray) -> bool:
    """Whether single snapshots (B, N) leave what their nearest in direction do, as noise would not.

    This is quick, and must hold for any calibration to help.
    """
    Y = torch.from_numpy(y).to(torch.complex128)[..., None]
    Y = Y * (array.num_sensors / energy(Y).clamp_min(1e-300)).sqrt()[:, None, None]
    residual = residual_of(manifold_of(array, torch.complex128, CPU), Y, 1)
    fitted = (Y - residual)[..., 0]
    unit = fitted / fitted.norm(dim=-1, keepdim=True).clamp_min(1e-12)
    nearest = (unit @ unit.mH).abs().fill_diagonal_(0).argmax(-1)
    errors = residual[..., 0] * fitted.conj()  # free of the source's own phase
    parts = torch.view_as_real(errors).flatten(1)
    alike = torch.cosine_similarity(parts, parts[nearest])
    return bool(alike.median() > _RECURRING and energy(residual).median() > FLOOR * y.shape[1])


# The monitor, which runs every check on the stream.

_MATRICES = 256  # from one covariance that is examined to the next


class Monitor:
    """Passes a staged recording on, and knows the faults of what has passed.

    Args:
        staged: the recording.
        apart: whether each snapshot may show another scene.
        num_snapshots: how many each covariance averages.
        detector: of a sound, whose listener shows it the samples.
    """

    def __init__(
        self,
        staged: Staged,
        apart: bool = False,
        num_snapshots: int | None = None,
        detector: FaultDetector | None = None,
    ) -> None:
        self._staged, self._apart, self._looks, self.detector = (
            staged,
            apart,
            num_snapshots,
            detector,
        )
        self._wavelength, self._raw = np.nan, np.empty(0)
        self._lasting: dict[str, Fault | None] = {}  # faults that are looked for only once

    def stream(self) -> Iterator[Stretch]:
        """Pass on the staged recording's stream, and examine it on the way."""
        opened = self._staged.opened
        for index, stretch in enumerate(self._staged.stream(self._keep_raw)):
            if opened.recording.kind == "snapshots" and len(stretch.piece.samples):
                self._look(stretch.piece)
            elif opened.recording.kind == "covariance" and index % _MATRICES == 0:
                detector = self._tuned(float(opened.wavelengths(stretch.piece)[0]))
                detector.look_at_covariance(stretch.piece.samples, self._looks)
            yield stretch

    def left_out(self, method: object) -> Channels:
        """Return the channels that are noise, if `method` can do without them."""
        return self.detector.left_out(method) if self.detector else ()

    @property
    def nulls(self) -> Channels:
        """The channels that were as quiet as dead ones in the latest sample, but are not dead."""
        return self.detector.latest.nulls if self.detector and self.detector.latest else ()

    def faults(self) -> tuple[Fault, ...]:
        """Return the faults of the samples since the last call, or else those still in force."""
        found = self.detector.collect() if self.detector else ()
        if channels_with(found, "dead") and "unused" not in self._lasting:
            self._lasting["unused"] = self._unused()
        return (*found, *filter(None, self._lasting.values()))

    def with_faults(self, ready: Ready) -> Ready:
        """Add the faults so far, and a poor fit wherever one of them puts an estimate in doubt."""
        if not (faults := self.faults()):
            return ready
        batch = ready.batch.with_faults(faults)
        result = replace(ready.result, poor_fit=on_host(batch.sources.poor_fit))
        return ready._replace(result=result, batch=batch, faults=faults)

    def _keep_raw(self, samples: np.ndarray) -> None:
        self._raw = samples

    def _look(self, piece: Piece) -> None:
        """Examine the rows of a piece whose wavelength is about the first one's."""
        opened, (y, hertz) = self._staged.opened, piece
        first = Piece(y[:1], None if hertz is None else hertz[:1])
        detector = self._tuned(float(opened.wavelengths(first)[0]))
        if hertz is not None and hertz.max() > NARROWBAND * hertz.min():
            y = y[np.abs(np.log(hertz / hertz[0])) < np.log(NARROWBAND)]
        detector.look(y, self._raw if self._staged.channel or self._staged.remove_dc else None)
        if self._apart and "unlike_model" not in self._lasting and len(y) >= FEWEST_SNAPSHOTS:
            is_explained = any(fault.kind != "wide" for fault in detector.faults)
            array = opened.array(self._wavelength)
            self._lasting["unlike_model"] = None if is_explained else unlike_model(y, array)

    def _tuned(self, wavelength: float) -> FaultDetector:
        """A receiver that is tuned afresh is examined afresh."""
        if self.detector is None or not 1 / NARROWBAND < wavelength / self._wavelength < NARROWBAND:
            staged, self._wavelength = self._staged, wavelength
            array, spread = staged.opened.array(wavelength), staged.spread(wavelength)
            self.detector = FaultDetector.of_snapshots(array, self._apart, spread)
            if self._apart and staged.is_wide(wavelength):
                self._lasting["wide"] = Fault("wide", value=spread)
        return self.detector

    def _unused(self) -> Fault | None:
        """The live channels of a file that its user did not choose, as when an offset is wrong."""
        if (everything := unchosen(self._staged.opened.recording)) is None:
            return None
        samples, others = everything
        silent = dead_channels(*mean_power([samples - samples.mean(0)]))
        unused = tuple(n for n in others if n not in silent)
        return Fault("unused", unused) if unused else None

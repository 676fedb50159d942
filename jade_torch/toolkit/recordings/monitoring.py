"""The checks of a recording's health, made on its stream as that is read for any purpose."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jade_torch.estimation.screening.dead_channels import dead_channels, mean_power
from jade_torch.estimation.screening.detector import FaultDetector, doubt_for, judged
from jade_torch.estimation.screening.faults import Channels, Fault, channels_with
from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.readers.recording import unchosen
from jade_torch.toolkit.recordings.blind_trial import FEWEST_SNAPSHOTS, unlike_model
from jade_torch.toolkit.recordings.findings import Batch
from jade_torch.toolkit.recordings.staging import NARROWBAND, Staged
from jade_torch.toolkit.recordings.stream import Stretch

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
        """That of `Staged`."""
        opened = self._staged.opened
        for index, stretch in enumerate(self._staged.stream(self._keep_raw)):
            if opened.recording.kind == "snapshots" and len(stretch.piece.samples):
                self._look(stretch.piece)
            elif opened.recording.kind == "covariance" and index % _MATRICES == 0:
                detector = self._tuned(float(opened.wavelengths(stretch.piece)[0]))
                detector.look_at_covariance(stretch.piece.samples, self._looks)
            yield stretch

    def left_out(self, method: object) -> Channels:
        """As in `FaultDetector`."""
        return self.detector.left_out(method) if self.detector else ()

    @property
    def nulls(self) -> Channels:
        """As in the latest `Examination`."""
        return self.detector.latest.nulls if self.detector and self.detector.latest else ()

    def faults(self) -> tuple[Fault, ...]:
        """Those of the samples since the last call, or else those still in force."""
        found = self.detector.collect() if self.detector else ()
        if channels_with(found, "dead") and "unused" not in self._lasting:
            self._lasting["unused"] = self._unused()
        return (*found, *filter(None, self._lasting.values()))

    def judged(self, batch: Batch) -> Batch:
        """With its faults, and a poor fit wherever one of them puts an estimate in doubt."""
        if not (faults := self.faults()):
            return batch
        result, outcomes = batch.result, batch.outcomes and judged(batch.outcomes, faults)
        if outcomes:
            flags = outcomes.sources.poor_fit.numpy(force=True)
        else:
            doubts = [doubt_for(faults, K, result.dead_channels) for K in result.count.tolist()]
            flags = result.poor_fit | (np.array([*map(bool, doubts)]) & (result.count > 0))
        result = replace(result, poor_fit=flags)
        return batch._replace(result=result, outcomes=outcomes, faults=faults)

    def _keep_raw(self, samples: np.ndarray) -> None:
        self._raw = samples

    def _look(self, piece: Piece) -> None:
        """At the rows whose wavelength is about the first one's."""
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

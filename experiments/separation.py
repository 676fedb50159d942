"""Two sounds in a room, separated by us and by pyroomacoustics' beamformers.

All are told the directions that `estimate_sound` finds. The figure is the signal-to-distortion
ratio of BSS Eval, which forgives a filter of 32 ms.

It is the mean in dB over 14 rooms of each kind, on seven arrays. The max-SINR beam gets the best of
five noise levels for each kind. Other rooms of these kinds set our constants.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyroomacoustics as pra
from common import publish_table
from room_scenes import SHAPES, Scene, errors, scene
from scipy.linalg import solve_toeplitz
from scipy.signal import correlate, fftconvolve

import jade_torch as jt

KINDS, SEED = ["speech", "a talker and a fan", "music"], 1  # the constants were set on seed 0
ROOMS = [*range(7, 14), *range(21, 28)]  # those of two sources
NOISES, TAPS, FAR = (0.003, 0.01, 0.03, 0.1, 0.3), 512, 100.0


def sdr_db(heard: np.ndarray, played: np.ndarray) -> float:
    T = len(played)
    heard, own = heard[:T].astype(float), correlate(played, played)[T - 1 :][:TAPS]
    cross = correlate(heard, played)[T - 1 :]
    late = max(abs(cross[: 4 * TAPS]).argmax() - TAPS // 8, 0)
    own[0] *= 1 + 1e-9
    wanted = fftconvolve(played, solve_toeplitz(own, cross[late:][:TAPS]))[: T - late]
    return 10 * np.log10(np.sum(wanted**2) / np.sum((heard[late:] - wanted) ** 2))


def theirs(room: Scene, toward: np.ndarray) -> Iterator[tuple[tuple[str, float], np.ndarray]]:
    """Each of their beamformers on the first of two directions, for each noise that it is told."""
    positions = SHAPES[room.shape]
    source, other = (pra.SoundSource(FAR * direction) for direction in toward)
    beams, white = pra.Beamformer(positions.T, room.rate, N=1024), np.eye(len(positions))
    beams.signals = room.samples.T
    beams.rake_delay_and_sum_weights(source)
    yield ("delay and sum", 0), beams.process()
    for noise in NOISES:
        beams.rake_max_sinr_weights(source, other, R_n=noise * white, ff=True, attn=False)
        beams.filters_from_weights()
        yield ("max SINR, which is MVDR here", noise), beams.process()


def scores(kind: str, seed: int) -> dict[tuple[str, float], list[float]]:
    found = defaultdict(list)
    for room in (scene(kind, index, seed) for index in ROOMS):
        heard = room.samples, room.rate, SHAPES[room.shape]
        result = jt.estimate_sound(*heard, 2)
        apart = jt.separate_sound(*heard, result)
        for k, played in zip(errors(room, result.direction).argmin(0), room.played, strict=True):
            ours = {("one microphone", 0): room.samples[:, 0], ("separate_sound", 0): apart[:, k]}
            for name, sound in (ours | dict(theirs(room, result.direction[[k, 1 - k]]))).items():
                found[name].append(sdr_db(sound, played))
    return found


if __name__ == "__main__":
    columns = [scores(kind, SEED) for kind in KINDS]
    rows = [
        [name, *(f"{max(np.mean(c[key]) for key in c if key[0] == name):.1f}" for c in columns)]
        for name in dict(list(columns[0]))
    ]
    publish_table("separation", [["SDR (dB)", *KINDS], *rows])

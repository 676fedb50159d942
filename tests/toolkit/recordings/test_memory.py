"""Recordings that a program holds."""

import weakref
from itertools import count, islice

import numpy as np
import pytest
import torch

import jade_torch as jt

FIVE = jt.Array.uca(5, 0.35)
CUTS = [1, 1, 6, 9, 700, 2222]  # blocks that are empty, square, and shorter than they are wide


def refilled(samples):
    buffer = np.empty_like(samples[:100])
    for start in range(0, len(samples), 100):
        buffer[:] = samples[start : start + 100]
        yield buffer


HOLDERS = {
    "array": np.asarray,
    "tensor": lambda y: torch.tensor(y, requires_grad=True),
    "list": lambda y: np.split(y, CUTS),
    "tensors": lambda y: map(torch.tensor, np.split(y, CUTS)),
    "one buffer": refilled,
}


@pytest.fixture
def moving(rng, gaussian):
    wave = gaussian(rng, 3000, 1) * FIVE.steering(np.linspace(40, 46, 3000), 20)
    return wave + 0.1 * gaussian(rng, 3000, 5)


def azimuths(*arguments, **options):
    return [result.azimuth[0] for result in jt.estimate_recording(*arguments, **options)]


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize("options", [{"window": 500, "hop": 300}, {"combine": True}, {}])
def test_snapshots_give_what_their_file_does(moving, hold, options, tmp_path):
    np.save(tmp_path / "y.npy", moving)
    expected = azimuths(tmp_path / "y.npy", FIVE, 1, **options)
    assert azimuths(hold(moving), FIVE, 1, **options) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_real_samples_are_a_sound(hold, rng, propagate):
    positions = jt.Array.uca(4, 0.032, 0.1).positions
    sound = propagate(rng.normal(size=16000), 16000, positions, 70, 20)
    found = azimuths(hold(sound), positions, sample_rate=16000, window="0.5s")
    assert found == pytest.approx([70, 70], abs=0.5)


def test_an_endless_stream_is_neither_read_ahead_nor_kept(moving):
    blocks = []

    def receiver():
        for _ in count():
            blocks.append(weakref.ref(block := moving[:250].copy()))
            yield block

    estimates = jt.estimate_recording(receiver(), FIVE, 1, window=500)
    assert [result.start for result in islice(estimates, 20)][-1] == 9500
    assert len(blocks) == 40
    assert sum(block() is not None for block in blocks) <= 3


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_samples_are_checked(moving, hold):
    (fault,) = jt.check_recording(hold(moving * [1, 1, 0, 1, 1]), FIVE).faults
    assert (fault.kind, fault.channels) == ("dead", (2,))


def test_what_is_no_recording_is_refused(moving):
    for samples, cause in [
        (3.0, "a float is no recording"),
        (iter([]), "no samples"),
        ([moving[:0]], "no samples"),
        (moving.real, "`sample_rate=HZ`"),
        (moving[:, :4], "5 sensors"),
        (iter([moving.T]), "3000 channels for 5 sensors"),
        (iter([moving, moving[:, :4]]), "block 1 has 4 channels"),
        (iter([moving, "y.npy"]), "other than numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            azimuths(samples, FIVE, window=500)
    once = jt.open_recording(iter([moving]))
    assert len(azimuths(once, FIVE, window=500)) == 6
    with pytest.raises(ValueError, match="has been read"):
        azimuths(once, FIVE, window=500)


def test_an_error_of_the_callers_stays_its_own(moving):
    def receiver():
        yield moving
        raise TimeoutError("no packet")

    with pytest.raises(TimeoutError, match="no packet"):
        azimuths(receiver(), FIVE, window=500)

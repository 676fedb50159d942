from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_each_source_has_its_own_number_by_default(kind):
    ring = jt.Array.uca(16, 1.0)
    one, other = ring.steering(40, 30), ring.steering(200, 55)
    result = jt.estimate(kind(np.stack([one + 0.5 * other, one, 0 * one])), ring)
    assert result.signal[:, :3].tolist() == [[1, 2, 0], [1, 0, 0], [0, 0, 0]]
    assert replace(result, signal=None).signal.tolist() == result.signal.tolist()

import warnings

import numpy as np

import jade_torch as jt
from jade_torch.estimation import doubts


def test_a_loop_of_poor_fits_is_warned_of_each_time_and_seldom_diagnosed(ring, monkeypatch):
    causes = []

    def diagnose(*_):
        causes.append("first" if len(caught) < 50 else "second")
        return causes[-1]

    monkeypatch.setattr(doubts, "of_snapshots", diagnose)
    y = ring.steering(np.array([10, 130, 250]), 40).sum(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(200):
            jt.estimate(y, ring, 1)
    assert len(caught) == 200
    assert len(causes) <= 24
    assert [str(caught[n].message) for n in (0, -1)] == ["first", "second"]

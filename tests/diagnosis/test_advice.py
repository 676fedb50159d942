"""Advice never suggests what the user has already done."""

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.diagnosis.doubts import causes_for


@pytest.mark.parametrize(
    ("K", "advice"), [(2, "let them be counted"), (None, "give `num_sources=`")]
)
def test_one_who_counts_is_not_told_to_count(ring, K, advice):
    A = ring.steering(np.arange(12) * 30, 20 + 40 * (np.arange(12) % 2))
    R = A.T @ A.conj() + 1e-3 * np.eye(16)
    with pytest.warns(jt.PoorFitWarning, match=advice):
        jt.estimate_covariance(R, ring, K, num_snapshots=1000, method="nomp")


@pytest.mark.parametrize(("view", "advice"), [(None, "set a"), ((-80, 80), "narrow the")])
def test_one_who_has_a_view_is_not_told_to_set_one(view, advice):
    with pytest.warns(jt.AmbiguityWarning):
        array = jt.Array(jt.Array.uca(4, 1.0).positions, azimuth_range=view)
    assert f"{advice} field of view" in causes_for(array).ambiguous

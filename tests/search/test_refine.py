import torch

import jade_torch as jt


def test_refine_escapes_a_wrong_start_and_reaches_the_horizon(ring):
    y = torch.from_numpy(ring.steering(0, 0) + ring.steering(180, 60))
    uv, converged = jt.Refine(ring)(y[:, None], torch.tensor([[0.0, 0.8], [0.0, -0.8]]))
    assert converged
    torch.testing.assert_close(
        uv[uv[:, 0].argsort()], uv.new_tensor([[-0.5, 0], [1, 0]]), atol=1e-6, rtol=0
    )

import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

import jade_torch as jt
from jade_torch.cli import main

torch.set_num_threads(1)
# A shell's background job inherits an ignored SIGINT, and some tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def ring():
    """The paper's array."""
    return jt.Array.uca(16, radius=1.0)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def oracle():
    """The model again in plain NumPy, so that a mistake in the package cannot cancel itself."""

    def toward(azimuth, elevation):
        az, el = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
        return np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], -1)

    def response(positions, azimuth, elevation):
        positions = np.asarray(positions)
        return np.exp(
            2j * np.pi * toward(azimuth, elevation)[..., : positions.shape[1]] @ positions.T
        )

    def distances(result, azimuth, elevation):
        """(B, K) distances in (u, v), under the best pairing."""
        found = toward(np.asarray(result.azimuth), np.asarray(result.elevation))[..., :2]
        found = found.reshape(-1, *found.shape[-2:])
        truth = toward(azimuth, elevation)[..., :2].reshape(len(found), -1, 2)
        cost = np.nan_to_num(((truth[:, :, None] - found[:, None]) ** 2).sum(-1), nan=4)
        return np.sqrt([c[linear_sum_assignment(c)] for c in cost])

    def score(result, scenes, array):
        """The share of scenes lost, and the efficiency of the others."""
        truth = scenes.azimuth, scenes.elevation
        bound = jt.cramer_rao_bound(array, *truth, scenes.amplitude, scenes.noise_power)
        ratio = (distances(result, *truth) ** 2).sum(-1) / np.einsum("bkii->b", bound)
        return np.mean(ratio > 16), np.sqrt(np.minimum(ratio[ratio <= 16], 16).mean())

    return SimpleNamespace(response=response, distances=distances, score=score)


@pytest.fixture(scope="session")
def gaussian():
    """Complex white noise of unit power."""
    return lambda rng, *shape: rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.fixture
def jade(monkeypatch, capsys, tmp_path):
    """Run the command in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["jade", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def propagate():
    """The samples (T, N) of a plane wave that carries `signal` (T,), delayed exactly."""

    def samples(signal, rate, positions, azimuth, elevation, speed=343):
        az, el = np.radians([azimuth, elevation])
        toward = [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
        lead = positions @ toward[: positions.shape[1]] / speed
        shift = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(len(signal), 1 / rate), lead))
        return np.fft.irfft(np.fft.rfft(signal)[:, None] * shift, axis=0)

    return samples


@pytest.fixture
def two_ranks(tmp_path):
    """Run Python in a scratch folder, as two processes that meet on the loopback interface."""

    def run(arguments, by_torchrun=True):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launch = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
        launch += f" --master-port {port}"
        loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
        command = [sys.executable, *launch.split() * by_torchrun, *arguments.split()]
        options = {"capture_output": True, "text": True, "timeout": 300}
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def _layouts():
    line = np.outer(np.arange(8), [0, 0.5, 0])
    ring = np.pad(jt.Array.uca(12, 0.8).positions, [(0, 0), (0, 1)])
    bumps = np.random.default_rng(3).normal(size=(12, 3))
    return {
        "line": line,
        "slanted line": line @ Rotation.from_euler("xz", [30, 20], degrees=True).as_matrix(),
        "nearly a line": line + 0.015 * bumps[:8] * [1, 0, 0.2],
        "level": ring,
        "upright": ring[:, [2, 0, 1]],
        "long panel": np.vstack([line, line[2:6] + np.array([0, 0, 0.5])]),
        "tilted, with relief": Rotation.from_euler("y", 50, degrees=True).apply(
            ring + 0.02 * bumps
        ),
        "solid": ring * 0.7 + np.outer(np.arange(12) % 2, [0, 0, 0.45]),
    }


@pytest.fixture(params=_layouts())
def layout(request):
    """Positions (N, 3) in wavelengths, of each shape in turn."""
    return _layouts()[request.param]

"""Names and constants that the command line needs before torch is imported."""

from types import SimpleNamespace

METHODS = (
    *("ml", "jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp", "sbl"),
    *("beamformer", "mvdr", "iaa", "esprit", "anm"),
)
BENCHMARK_METHODS = (*METHODS, "jade-unrefined", "unrolled-unrefined")
WIDEBAND = "wideband"  # the one method for sound
CONVENTION = (
    "Angles are in degrees: azimuth counter-clockwise from +x, elevation up from the x-y plane."
)
SPEED_OF_LIGHT = 299_792_458.0  # m/s
SPEED_OF_SOUND = 343.0  # m/s, in air at 20 °C
TRAINING_DEFAULTS = SimpleNamespace(
    layers=33,
    focus_steps=8,
    snr_db=(0.0, 60.0),
    steps=3000,
    recorded_steps=400,
    batch_size=64,
    learning_rate=0.02,
    later_learning_rate=0.004,
)

"""Names and constants that the command line needs before torch is imported."""

METHODS = ("jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp")
CONVENTION = (
    "Angles are in degrees: azimuth counter-clockwise from +x, elevation up from the array's plane."
)
SPEED_OF_LIGHT = 299_792_458.0  # m/s
SPEED_OF_SOUND = 343.0  # m/s, in air at 20 °C

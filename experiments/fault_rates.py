"""How often `check_recording` names a fault that is there, and how often one that is not.

Every sensor is 0.01 wavelengths rms out of place. Clean recordings hold one to three sources at 0
to 40 dB: stations, some with an echo; 200 snapshots of different scenes; or up to a second of sound
at -5 to 20 dB over its echoes. Earlier false alarms in these led to some of the tests, so a fresh
set may have more. Faulty ones hold one or two sources at 15 to 40 dB, and a sound is 3 to 20 dB
over its echoes. Cells give the share in which the fault is named with its channels, on the three
arrays of under six sensors and on the seven others, with 10 recordings each. The misses include
faults that cannot be seen, such as a wrong speed under a high source.
"""

from collections.abc import Iterator

import fault_scenes as scenes
import numpy as np
from common import publish_table

import jade_torch as jt
from jade_torch.toolkit.readers import Piece, Recording

CLEAN, FAULTY = 100, 10  # recordings for each shape and kind of data
KINDS = ("IQ samples", "single snapshots", "sound")
FAULTS = {  # its name here, and the kinds of finding that are right for it
    "dead": ("Silent channel", {"dead"}),
    "noisy": ("Channel of noise", {"noisy"}),
    "slipped": ("Channel 20 to 500 samples late", {"late", "noisy"}),
    "late": ("Channels 1 or 2 samples late", {"late", "noisy", "mismatched"}),
    "inverted": ("Inverted channel", {"inverted"}),
    "swapped": ("Two channels swapped", {"swapped"}),
    "clipping": ("1 to 20% clipped", {"clipping"}),
    "speed": ("Speed given 1.6 times too high", {"speed"}),
    "gains": ("Gains off by 20% and 15°", {"unlike_model"}),
}
UNTRIED = {"IQ samples": {"gains"}, "single snapshots": {"slipped", "late"}, "sound": {"gains"}}


def findings(kind: str, positions: np.ndarray, fault: str, seed: int) -> tuple[tuple, set[int]]:
    """Those of one recording, and the channels that are truly at fault."""
    rng, is_clean = np.random.default_rng([seed, len(positions), 2]), not fault
    K = int(rng.integers(1, 4) if is_clean else rng.choice([1, 1, 2]))
    K, snr_db = 1 if fault == "gains" else K, rng.uniform(0 if is_clean else 15, 40)
    true = positions * (1.6 if fault == "speed" else 1)
    if kind == "sound":
        direct_db = rng.uniform(-5 if is_clean else 3, 20)
        y = scenes.sound(rng, true, K, snr_db, direct_db, rng.choice([0.5, 1]))
    elif kind == "IQ samples":
        y = scenes.iq(rng, true, K, snr_db, echo=is_clean and rng.random() < 0.4)
    else:
        y = scenes.packets(rng, true, K, snr_db)
    y, channels = scenes.damaged(rng, y, fault)

    def read(size: int) -> Iterator[Piece]:
        return (Piece(y[start : start + size]) for start in range(0, len(y), size))

    if kind == "sound":
        recording = Recording("sound", y.shape[1], len(y), read, sample_rate=scenes.RATE)
        return jt.check_recording(recording, 0.1 * positions).faults, channels
    recording = Recording("snapshots", y.shape[1], len(y), read)
    return jt.check_recording(recording, positions).faults, channels


def is_named(kind: str, positions: np.ndarray, fault: str, seed: int) -> bool:
    found, channels = findings(kind, positions, fault, seed)
    return any(
        each.kind in FAULTS[fault][1]
        and (not channels or channels in map(set, (each.channels, *each.rivals)))
        for each in found
    )


alarms = {
    name: [sum(bool(findings(k, positions, "", n)[0]) for n in range(CLEAN)) for k in KINDS]
    for name, positions in scenes.SHAPES.items()
}
rows = [[name, *map(str, counts)] for name, counts in alarms.items()]
overall = [f"{share:.1%}" for share in np.mean([*alarms.values()], 0) / CLEAN]
publish_table("false-alarms", [[f"of {CLEAN} clean", *KINDS], *rows, ["all", *overall]])

sizes = [[p for p in scenes.SHAPES.values() if (len(p) < 6) == small] for small in (True, False)]
rows = [["fault", *KINDS]]
for fault, (title, _) in FAULTS.items():
    rows.append([title])
    for kind in KINDS:
        shares = (
            np.mean([is_named(kind, p, fault, n) for p in shapes for n in range(FAULTY)])
            for shapes in sizes
        )
        rows[-1].append("" if fault in UNTRIED[kind] else " / ".join(f"{s:.0%}" for s in shares))
publish_table("faults", rows)

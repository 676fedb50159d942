"""Sound in simulated rooms, beside SRP-PHAT and NormMUSIC at their best for each kind."""

from collections import Counter

import numpy as np
from common import publish_table
from room_scenes import KINDS, SHAPES, Scene, classical, found, scene

import jade_torch as jt

ROOMS, SEED = 42, 1  # the method's constants were set on seed 0
METHODS = "SRP-PHAT", "NormMUSIC"


def ours(room: Scene) -> dict[str, int]:
    """The sources, those found when their number is given, and how the count of signals went."""
    K, heard = len(room.toward), (room.samples, room.rate, SHAPES[room.shape])
    counted = jt.estimate_sound(*heard, band=room.band)
    told = counted if counted.count == K else jt.estimate_sound(*heard, K, band=room.band)
    excess = np.sign(len(set(counted.signal[: counted.count])) - K)
    verdict = ("right", "over", "under")[excess]
    return {"sources": K, "found": found(room, told.direction[: told.count]), verdict: 1}


def row(name: str, scores: Counter, rooms: int) -> list[str]:
    shares = [f"{scores[key] / scores['sources']:.0%}" for key in ("found", *METHODS)]
    return [name, *shares, *(f"{scores[key] / rooms:.0%}" for key in ("right", "over"))]


rows, total = [["", "wideband", *METHODS, "count right", "too many"]], Counter()
by_shape = {shape: Counter() for shape in SHAPES}
for kind in KINDS:
    rooms = [scene(kind, index, SEED) for index in range(ROOMS)]
    theirs, scores = [Counter(classical(room)) for room in rooms], Counter()
    settings = sum(theirs, Counter())
    best = {m: max((s for s in settings if s[0] == m), key=settings.get) for m in METHODS}
    for room, rivals in zip(rooms, theirs, strict=True):
        one = ours(room) | {method: rivals[best[method]] for method in METHODS}
        for tally in (scores, total, by_shape[room.shape]):
            tally.update(one)
    rows.append(row(kind, scores, ROOMS))
publish_table("rooms", [*rows, row("all", total, ROOMS * len(KINDS))])
each = [row(shape, one, ROOMS * len(KINDS) // len(SHAPES)) for shape, one in by_shape.items()]
publish_table("rooms-by-array", [rows[0], *each])

"""Many snapshots of each scene, which is MUSIC's home ground: three sources at 0 dB."""

from common import compare, publish_table, score

METHODS, LENGTHS = ["ml", "sbl", "nomp", "music", "rb-music"], [4, 16, 100]

columns = [compare(METHODS, 3, 0, 200, num_snapshots=L) for L in LENGTHS]
rows = [[name, *(score(column[name]) for column in columns)] for name in METHODS]
publish_table("snapshots", [["method", *(f"L = {L}" for L in LENGTHS)], *rows])

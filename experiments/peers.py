"""The public packages on our scenes, at 20 dB.

There are 200 trials. On the ring, doa_py's spectra get our peak picking, and pyroomacoustics gets
8000 points of the upper hemisphere. On the line, root-MUSIC and ESPRIT get overlapping subarrays,
forward and backward, of the length that served them best. The others search a grid of 0.05°, or
0.25° for the slow `l1_svd`.
"""

import peer_line_methods as line
import peer_methods as peer
from common import RING, compare, publish_table

import jade_torch as jt

PEERS = {
    "doa_py music": peer.with_our_peaks(peer.music_spectrum),
    "doa_py uca_rb_music": peer.with_our_peaks(peer.rb_music_spectrum),
    "doa_py uca_esprit": peer.uca_esprit,
    "pyroomacoustics MUSIC": peer.pyroomacoustics_music,
}
ON_A_LINE = {
    f"doa_py {find.__name__}": line.on_a_line(find)
    for find in (line.omp, line.smoothed_music, line.root_music, line.esprit)
}

SLOW = {"doa_py l1_svd, 20 trials": line.on_a_line(line.l1_svd)}

for table, array, ours, theirs, slow in [
    ("peers", RING, ["ml", "jade-unrefined", "music", "rb-music"], PEERS, {}),
    ("peers-line", jt.Array.ula(16), ["ml", "jade-unrefined"], ON_A_LINE, SLOW),
]:
    columns = [compare(ours, K, 20, 200, theirs, array) for K in (1, 2, 3)]
    for K, column in enumerate(columns if slow else (), 1):
        column |= compare([], K, 20, 20, slow, array)
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    publish_table(table, [["method", "K = 1", "K = 2", "K = 3"], *rows])

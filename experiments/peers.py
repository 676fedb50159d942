"""The public packages on our scenes, at 20 dB."""

import peer_methods as peer
from common import compare, publish_table, score

PEERS = {
    "doa_py music": peer.with_our_peaks(peer.music_spectrum),
    "doa_py uca_rb_music": peer.with_our_peaks(peer.rb_music_spectrum),
    "doa_py uca_esprit": peer.uca_esprit,
    "pyroomacoustics MUSIC": peer.pyroomacoustics_music,
}

columns = [compare(["jade", "music", "rb-music"], K, 20, 200, PEERS) for K in (1, 2, 3)]
rows = [[name, *(score(column[name]) for column in columns)] for name in columns[0]]
publish_table("peers", [["method", "K = 1", "K = 2", "K = 3"], *rows])

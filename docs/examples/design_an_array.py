"""Place eight sensors in a disc, and compare them with the best ring at the same SNR."""

import jade_torch as jt

view = {"elevation_range": (20, 90)}
array = jt.design(8, radius=2.0, min_spacing=0.4, snr_db=8, **view)
told = jt.describe(array, snr_db=8)
print(told, jt.describe(jt.Array.uca(8, 0.8, **view), snr_db=8), sep="\n")
told.plot().savefig("design_an_array.png")

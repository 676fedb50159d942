"""The search, as loops that Numba compiles. `entry.py` is the way in.

They work on one snapshot at a time, in the records of `search/records.py`, and allocate nothing.
"""

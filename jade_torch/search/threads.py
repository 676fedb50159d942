"""Share rows among Python's threads, in slices short enough for an interrupt to be noticed."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_SLICE = 0.02  # seconds
# Less work than this, in seconds, does not pay for starting threads.
_WORTH_SHARING = 0.002


def share(solve: Callable[[int, int], None], total: int) -> None:
    """Call `solve(first, last)` on slices that cover `total` rows, on as many threads as torch has.

    `solve` must release the GIL. No thread outlives the call, so a fork finds none.
    """
    if total <= 1:
        return solve(0, total)
    taken, lock, pace = 0, threading.Lock(), 0.0

    def work_until(end: int) -> None:
        nonlocal taken, pace
        while True:
            with lock:  # slices grow as the pace becomes known, and leave rows to other threads
                first, size = taken, min(4 * taken, int(_SLICE / max(pace, 1e-7)), total // 8)
                if first >= end:
                    return
                last = taken = min(first + max(size, 1), end)
            start = time.perf_counter()
            solve(first, last)
            pace = (time.perf_counter() - start) / (last - first)

    work_until(1)
    helpers = min(torch.get_num_threads(), total - 1) - 1
    if helpers < 1 or pace * total < _WORTH_SHARING:
        return work_until(total)
    with ThreadPoolExecutor(helpers) as pool:
        try:
            shares = [pool.submit(work_until, total) for _ in range(helpers)]
            work_until(total)
        finally:
            with lock:
                taken = total
    for each in shares:
        each.result()
    return None

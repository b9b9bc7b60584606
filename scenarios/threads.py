"""Sharing a compiled loop among the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

_PIECES_PER_CORE = 8


@cache
def _helpers(_process: int) -> tuple[ThreadPoolExecutor, int]:
    """By process, as threads do not survive a fork."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(cores, "ilacsim"), cores


def in_pieces(work: Callable[[int, int], object], count: int, pieces: int) -> None:
    """Call `work(first, end)` for ranges that add up to `count`; at most `pieces` of them, on as many threads."""
    pool, cores = _helpers(os.getpid())
    pieces = max(1, min(pieces, count, _PIECES_PER_CORE * cores))
    waiting = iter(list(pairwise(np.linspace(0, count, pieces + 1).astype(int).tolist())))

    def take_turns() -> None:
        for first, end in waiting:
            work(first, end)

    helping = [pool.submit(take_turns) for _ in range(min(cores, pieces) - 1)]
    take_turns()
    for helper in helping:
        if not helper.cancel():
            helper.result()

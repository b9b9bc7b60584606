"""This module shares compiled loops and array work among the cores."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np

_PIECES_PER_CORE = 8
_MOST_AT_ONCE = 4
"""Beyond this, Python's lock leaves nothing to gain, and each part takes memory."""

Part = TypeVar("Part")
Result = TypeVar("Result")


@cache
def _helpers(_process: int) -> tuple[ThreadPoolExecutor, int]:
    """Return a process's pool of threads and its size. Each process has its own, as threads do not survive a fork."""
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


def map_in_order(work: Callable[[Part], Result], parts: Sequence[Part], in_turn: bool = False) -> Iterator[Result]:
    """Yield results as `map` does, while other threads work out the next few.

    `in_turn` keeps all on this thread, as is needed for a user's own code.
    """
    pool, cores = _helpers(os.getpid())
    if in_turn or min(cores, len(parts)) < 2:
        yield from map(work, parts)
        return
    under_way: deque[Future[Result]] = deque()
    try:
        for part in parts:
            under_way.append(pool.submit(copy_context().run, work, part))
            if len(under_way) > min(cores, _MOST_AT_ONCE):
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        wait([future for future in under_way if not future.cancel()])

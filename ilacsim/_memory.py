"""This module sets up the C library's allocator for a process that makes and drops large arrays all the time."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_MEBIBYTE = 2**20


def keep_freed_memory() -> None:
    """glibc would hand each array's pages back to the system, and clearing them anew is a tenth of a large run."""
    if platform.libc_ver()[0] != "glibc":
        return
    set_option = ctypes.CDLL(None).mallopt
    set_option(_M_MMAP_THRESHOLD, 32 * _MEBIBYTE)
    set_option(_M_TRIM_THRESHOLD, 128 * _MEBIBYTE)
    set_option(_M_TOP_PAD, 64 * _MEBIBYTE)
    set_option(_M_ARENA_MAX, 1)  # Else each thread would keep a store of its own.

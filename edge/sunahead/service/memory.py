"""Keeping a process that runs for years at its true size.

The frames kept for two hours lie scattered among each forecast's large temporary arrays, so glibc's
heap would creep upwards although no more of it is in use.
"""

import ctypes

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
LARGE_BYTES = 128 * 1024
_LIBC = ctypes.CDLL(None)


def keep_large_arrays_off_the_heap() -> None:
    """Hold glibc's thresholds at their starting value. Left alone, it raises them to the largest array."""
    if hasattr(_LIBC, "mallopt"):
        _LIBC.mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
        _LIBC.mallopt(M_TRIM_THRESHOLD, LARGE_BYTES)


def release_free_memory() -> None:
    """Hand the heap's free pages back to the system."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)

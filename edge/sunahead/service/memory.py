"""Keeping a process that runs for years at its true size."""

import ctypes

_LIBC = ctypes.CDLL(None)


def release_free_memory() -> None:
    """Hand the heap's free pages back to the system.

    The frames kept for two hours lie scattered among each forecast's large temporary arrays, so glibc's
    heap would creep upwards although no more of it is in use.
    """
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)

"""Settings for a process that runs one command and ends. A library call changes none of them."""

import atexit
import gc
import os
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -3, -4, -8  # glibc's names
MADV_HUGEPAGE, PAGE_BYTES = 14, 1 << 16
HEAP_BYTES = 384 << 20  # of addresses; they take memory only as they are used
OWN_MAPPING_BYTES = 16 << 20


def tune_process() -> None:
    """Call this before NumPy is imported."""
    # Imports make many objects and no garbage, and the last collection would only delay the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads would spin for 2²⁶ cycles, on the cores that the sweeps need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    if sys.platform == "linux":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # NumPy reuses what it frees
        _prepare_heap()


def _prepare_heap() -> None:
    """One heap, in huge pages, that keeps what is freed: page faults are a tenth of a fit."""
    import ctypes

    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):
        return
    libc.mallopt(M_ARENA_MAX, 1)
    libc.mallopt(M_MMAP_THRESHOLD, OWN_MAPPING_BYTES)
    libc.mallopt(M_TRIM_THRESHOLD, HEAP_BYTES + OWN_MAPPING_BYTES)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(M_MMAP_MAX, 0)  # so that this block extends the heap
    block = libc.malloc(ctypes.c_size_t(HEAP_BYTES))
    libc.mallopt(M_MMAP_MAX, 1 << 16)
    if block:
        start = ctypes.c_void_p(block + -block % PAGE_BYTES)
        libc.madvise(start, ctypes.c_size_t(HEAP_BYTES - PAGE_BYTES), MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))

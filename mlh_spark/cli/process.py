"""Settings for a process that runs one command and ends. A library call changes none of them."""

import atexit
import gc
import os
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's names
KEPT_BYTES, OWN_MAPPING_BYTES = 64 << 20, 16 << 20


def tune_process() -> None:
    """Call this before NumPy is imported."""
    # Imports make many objects and no garbage, and the last collection would only delay the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # OpenBLAS's idle threads would spin for 2²⁶ cycles, on the cores that the sweeps need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    if sys.platform == "linux":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # NumPy reuses what it frees
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Else glibc hands each sweep's arrays back to the kernel, which clears them for the next."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, OWN_MAPPING_BYTES)
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)

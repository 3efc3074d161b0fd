"""What this machine or container has."""

import os
from pathlib import Path


def usable_memory() -> int:
    if not hasattr(os, "sysconf"):
        return 12 << 30
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = Path("/sys/fs/cgroup/memory.max")
    if cap.exists() and (limit := cap.read_text().strip()).isdigit():
        return min(memory, int(limit))
    return memory

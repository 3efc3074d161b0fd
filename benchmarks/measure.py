"""measure.py RESULT LIMIT COMMAND...: run it, and write its status, seconds and peak bytes.

A child's peak memory starts at its parent's, so the parent must be a process as small as this one.
"""

import os
import signal
import sys
import time

if __name__ == "__main__":
    result, limit, *command = sys.argv[1:]
    start = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ)
    signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    _, status, usage = os.wait4(child, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    with open(result, "w") as file:
        print(status, time.perf_counter() - start, peak, file=file)

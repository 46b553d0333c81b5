"""Usage: python -m tools.benchmark.peak_memory FILE.tflite SAMPLES THREADS

Runs the file once, and prints the most memory that this process has held, in bytes. It needs Linux.
"""

import re
import sys
from pathlib import Path

import numpy as np

from kerasep.runtime.backends.litert import LiteBackend

if __name__ == "__main__":
    path, samples, threads = sys.argv[1:]
    mixture = np.random.default_rng(0).standard_normal((1, int(samples)), np.float32)
    LiteBackend(Path(path), int(threads)).run("serving_default", mixture=mixture)
    # ru_maxrss would start from the size of the process that started this one.
    print(1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]))

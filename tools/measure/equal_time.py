"""Usage: python tools/measure/equal_time.py [flags of kerasep train]

`kerasep train` on one thread, with --max_minutes counted in processor time. Recipes that are trained this way have had
equal compute, whatever else the machine was doing.
"""

import os
import sys
import time
from collections.abc import Sequence
from unittest import mock

from kerasep import train

_THREAD_SETTINGS = ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    with mock.patch("time.monotonic", time.process_time):
        return train.main(argv)


if __name__ == "__main__":
    sys.exit(main())

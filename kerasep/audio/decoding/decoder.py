"""What every decoder offers."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np


class Decoder(Protocol):
    """`exact` says whether `expected_samples` is what `blocks` gives, or only an estimate."""

    sample_rate: int
    channels: int
    expected_samples: int
    exact: bool

    def blocks(self) -> Iterator[np.ndarray]: ...

    def close(self) -> None: ...

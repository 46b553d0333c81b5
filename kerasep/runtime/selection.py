"""Which sources a user wants, and how much of the others in each."""

from collections.abc import Sequence

import numpy as np

from kerasep.errors import SettingError, check_choice


class Selection:
    """The sources in `only`, or all, in the model's order. Each holds the others at `remix_db`, if that is given."""

    def __init__(self, source_names: Sequence[str], only: Sequence[str] = (), remix_db: float | None = None) -> None:
        for name in only:
            check_choice("--only", name, source_names)
        if remix_db is not None and not remix_db <= 0:
            raise SettingError(f"--remix_db must be 0 or less, such as --remix_db=-20, not {remix_db:g}.")
        self.indices = [index for index, name in enumerate(source_names) if name in only or not only]
        self.names = [source_names[index] for index in self.indices]
        self.gain = 0.0 if remix_db is None else 10 ** (remix_db / 20)

    def apply(self, sources: np.ndarray) -> np.ndarray:
        """Maps `(samples, sources, channels)` to `(samples, chosen, channels)`."""
        chosen = sources[:, self.indices]
        return chosen + self.gain * (sources.sum(axis=1, keepdims=True) - chosen) if self.gain else chosen

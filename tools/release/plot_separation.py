"""Usage: python tools/release/plot_separation.py FIRST SECOND

Draws the README's picture: the `speech2` preset on the start of two recordings at 16 kHz, mixed at equal levels.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kerasep
from kerasep import audio

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "separation.png"
SECONDS = 4


def main(paths: list[str]) -> None:
    separator = kerasep.load("speech2")
    rate = separator.sample_rate
    talkers = [audio.read(path)[0][: SECONDS * rate, 0] for path in paths]
    mixture = np.sum([0.05 * talker / talker.std() for talker in talkers], axis=0)
    first, second = separator.separate(mixture, rate)
    signals = {"Two readers at once": mixture, "source1.wav": first, "source2.wav": second}
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    top = 20 * np.log10(mixture.std())
    for panel, (title, samples) in zip(panels, signals.items(), strict=True):
        panel.specgram(samples, NFFT=512, noverlap=384, Fs=rate, cmap="magma", vmin=top - 80, vmax=top - 25)
        panel.set(title=title, xlabel="Seconds", ylim=(0, 4000))
    panels[0].set_ylabel("Hz")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1:])

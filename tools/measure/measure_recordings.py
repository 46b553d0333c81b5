"""Measures what the form of a file costs: the same mixtures as MP3, at 48 kHz, in stereo and so on.

    python tools/measure/measure_recordings.py mixtures/speech2-test.csv --model speech2 --count 40

Each form is written to a file, read back and separated. The score is the SI-SDR of the outputs against the sources in
that form, minus that of their sum.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

import kerasep
from kerasep import audio, data
from kerasep.evaluation import metrics


class Form(NamedTuple):
    """`place` maps `(sources, samples)` to `(sources, samples, channels)`."""

    container: str = "WAV"
    subtype: str = "FLOAT"
    rate: int | None = None
    place: Callable[[np.ndarray], np.ndarray] = np.atleast_3d
    offset: float = 0.0


def panned(*gains: list[float]) -> Form:
    return Form(place=lambda sources: sources[:, :, None] * np.array(gains)[:, None])


def spaced(sources: np.ndarray) -> np.ndarray:
    first, second = sources
    return np.stack([np.stack([first, np.roll(first, 8)], 1), np.stack([np.roll(second, 5), second], 1)])


FORMS = {
    "clean": Form(),
    "WAV, 8 bits": Form(subtype="PCM_U8"),
    "WAV, µ-law": Form(subtype="ULAW"),
    "MP3": Form("MP3", "MPEG_LAYER_III"),
    "Ogg Vorbis": Form("OGG", "VORBIS"),
    "Opus": Form("OGG", "OPUS"),
    "8 kHz": Form(rate=8000),
    "11.025 kHz": Form(rate=11025),
    "44.1 kHz": Form(rate=44100),
    "192 kHz": Form(rate=192000),
    "160 dB quieter": panned([1e-8], [1e-8]),
    "120 dB louder": panned([1e6], [1e6]),
    "DC offset of 0.3": Form(offset=0.3),
    "stereo, equal channels": panned([1, 1], [1, 1]),
    "stereo, opposite phase": panned([1, -1], [1, -1]),
    "stereo, one talker in opposite phase": panned([1, 1], [1, -1]),
    "stereo, panned slightly": panned([1, 0.9], [0.9, 1]),
    "stereo, panned widely": panned([0.9, 0.3], [0.3, 0.9]),
    "stereo, a talker in each channel": panned([1, 0], [0, 1]),
    "stereo, the same with bleed at -20 dB": panned([1, 0.1], [0.1, 1]),
    "stereo, spaced microphones": Form(place=spaced),
    "8 channels": panned(list(np.linspace(1, 0.3, 8)), list(np.linspace(0.3, 1, 8))),
}


def best_si_sdr(references: np.ndarray, estimates: np.ndarray) -> float:
    """The mean over sources under the best order. Channels are scored together, so a wrong image costs.

    Scores stop at 60 dB, since channels that were apart come out exact.
    """
    scores = np.minimum(metrics.si_sdr(references, estimates), 60)
    return max(float(np.mean(np.diag(scores[:, order]))) for order in itertools.permutations(range(len(scores))))


def improvement(separator: kerasep.Separator, sources: np.ndarray, form: Form, path: Path) -> float:
    rate = form.rate or separator.sample_rate
    sources = 0.7 * sources / np.abs(sources.sum(axis=0)).max()
    images = form.place(audio.resample(sources.T, separator.sample_rate, rate).T)
    mixture = images.sum(axis=0)
    soundfile.write(path, mixture + form.offset, rate, form.subtype, format=form.container)
    return best_si_sdr(images, separator.separate(*audio.read(path))) - best_si_sdr(
        images, np.stack([mixture] * len(images))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", default="speech2")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    separator = kerasep.load(arguments.model, threads=arguments.threads)
    mixtures = data.examples(arguments.data, sample_rate=separator.sample_rate, num_sources=2)
    examples = [mixtures[index] for index in np.random.default_rng(0).permutation(len(mixtures))[: arguments.count]]
    print("| Form | SI-SDRi, dB | Against clean, dB |\n| --- | --- | --- |")
    scores = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, form in FORMS.items():
            path = Path(folder) / "mixture"
            scores[name] = np.mean([improvement(separator, example.sources, form, path) for example in examples])
            print(f"| {name} | {scores[name]:.2f} | {scores[name] - scores['clean']:+.2f} |", flush=True)


if __name__ == "__main__":
    main()

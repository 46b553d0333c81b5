"""A few seconds of a trial, as pictures and sound that a page can embed."""

import dataclasses
import io
from collections.abc import Sequence

import numpy as np
import soundfile

from kerasep import audio
from kerasep.evaluation import plots, track_pictures
from kerasep.evaluation.trial import Trial

_SECONDS = 10
_MAX_SOURCES = 5
_LOWEST_AUDIO_RATE = 4000
_MP3_RATES = (16000, 22050, 24000, 32000, 44100, 48000)


@dataclasses.dataclass(frozen=True)
class Track:
    """A signal's picture, and its sound unless its rate is too low for audio, as an ECG's is."""

    name: str
    note: str
    picture: str
    sound: str | None


@dataclasses.dataclass(frozen=True)
class Excerpt:
    """The mixture's track, then each reference's followed by its estimate's."""

    title: str
    name: str
    note: str
    tracks: Sequence[Track]


def excerpt(title: str, trial: Trial, source_names: Sequence[str]) -> Excerpt:
    """All tracks share one gain and one colour scale, so that levels can be compared."""
    rate, span = trial.example.sample_rate, _busiest_span(trial)
    signals = [("Mixture", "", trial.example.mixture[span])]
    for (source, scores), match in list(zip(trial.scores().items(), trial.matches, strict=True))[:_MAX_SOURCES]:
        name = source_names[source]
        signals.append((name, "reference", trial.example.sources[source, span]))
        signals.append((name, f"estimate, {scores['si_sdr']:.1f} dB SI-SDR", trial.outputs[match, span]))

    stacked = np.atleast_3d(np.stack([samples for _, _, samples in signals]))
    stacked = 0.9 * (stacked / np.abs(stacked).max(initial=np.finfo(np.float32).tiny))
    note = f"{span.start / rate:.1f} to {span.stop / rate:.1f} s"
    is_sound = rate >= _LOWEST_AUDIO_RATE
    pictures = (track_pictures.spectrograms if is_sound else track_pictures.waveforms)(stacked, rate, span.start / rate)
    sounds = [_mp3(samples, rate) if is_sound else None for samples in stacked]
    if len(trial.sources) > _MAX_SOURCES:
        note += f", the first {_MAX_SOURCES} of {len(trial.sources)} sources"
    tracks = [Track(name, role, pictures[place], sounds[place]) for place, (name, role, _) in enumerate(signals)]
    return Excerpt(title, trial.example.name, note, tracks)


def _busiest_span(trial: Trial) -> slice:
    """Where the weakest source is strongest: a song's first seconds often have no singing."""
    samples, length = len(trial.example.mixture), _SECONDS * trial.example.sample_rate
    references = trial.references
    starts = range(0, max(samples - length, 0) + 1, length // 2)
    start = max(starts, key=lambda at: min(np.std(reference[at : at + length]) for reference in references))
    return slice(start, min(start + length, samples))


def _mp3(samples: np.ndarray, rate: int) -> str:
    playable = next((known for known in _MP3_RATES if known >= rate), _MP3_RATES[-1])
    encoded = io.BytesIO()
    soundfile.write(
        encoded, audio.resample(samples[:, :2], rate, playable), playable, format="MP3", compression_level=0.2
    )
    return plots.data_uri("audio/mpeg", encoded.getvalue())

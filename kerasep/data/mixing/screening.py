"""Decodes a corpus ahead of its use, and finds the recordings that cannot be used."""

import contextlib
import math
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from kerasep.data import processes
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.readers.corpus import Corpus, report_skipped
from kerasep.data.readers.index import Recording, cause, is_lossless
from kerasep.errors import AudioError
from kerasep.host import quiet

_SILENT_RMS = 1e-8
_DITHER = (0.5 / 32768, 1.5 / 32768)
_SMALL_SECONDS = 10 * 3600
_SMALL_FILES = 5000
_WORTH_WORKERS_SECONDS = 1200
_FILES_A_CALL = 8
_SLOW_LOSSY_SECONDS = 1800
_GLANCED_SAMPLES = 1024


def is_small(corpus: Corpus) -> bool:
    """Whether to decode it all before the first draw. A larger corpus is decoded as it is drawn from."""
    return corpus.count <= _SMALL_FILES and sum(one.seconds for one in corpus.all_recordings()) <= _SMALL_SECONDS


def screen(corpus: Corpus, cache: AudioCache, with_pitch: bool = False, spared: Container[Recording] = ()) -> None:
    """Decodes a whole corpus, on all cores, and moves what turns out to be damaged or silent to its `skipped`."""
    recordings = [one for one in corpus.all_recordings() if one not in spared]
    new = [one for one in recordings if not cache.has(one, with_pitch)]
    calls = [(cache, new[first : first + _FILES_A_CALL], with_pitch) for first in range(0, len(new), _FILES_A_CALL)]
    much = cache.suits_workers and sum(one.seconds or 5 for one in new) > _WORTH_WORKERS_SECONDS
    unusable: dict[str, str] = {}
    with tqdm(desc="Decoding", total=len(new), unit=" files", delay=2, leave=False, disable=None) as bar:
        for faults in processes.mapped(_faults, calls) if much else (_faults(*call) for call in calls):
            unusable |= faults
            bar.update(_FILES_A_CALL)
    unusable |= _faults(cache, [one for one in recordings if one.name not in unusable], False)
    report_skipped(corpus.path, unusable)
    corpus.leave_out(unusable)


def sound_at_a_glance(corpus: Corpus, cache: AudioCache) -> set[Recording]:
    """If its lossy files would take long to decode: those that are found to hold sound, by decoding them up to it."""
    lossy = [
        one for one in corpus.all_recordings() if not (one.excerpt or is_lossless(Path(one.path)) or cache.has(one))
    ]
    return set(filter(_sounds, lossy)) if sum(one.seconds for one in lossy) > _SLOW_LOSSY_SECONDS else set()


def _sounds(recording: Recording) -> bool:
    with contextlib.suppress(soundfile.SoundFileError, UnicodeError), quiet.silenced_stderr():
        blocks = soundfile.blocks(recording.path, _GLANCED_SAMPLES, dtype="float32")
        return not all(is_silent(np.abs(block).max(), block.mean(), block.var()) for block in blocks)
    return False


def fault_of(recording: Recording, cache: AudioCache) -> str | None:
    try:
        clip = cache.clip(recording.path, recording.excerpt)
    except AudioError as error:
        return cause(error, recording.path)
    return "is silent." if is_silent(clip.peak, clip.mean, clip.power) else None


def is_silent(peak: float, mean: float, power: float) -> bool:
    """`power` is about the mean."""
    only_dither = _DITHER[0] < peak < _DITHER[1]
    return only_dither or math.sqrt(power) < max(_SILENT_RMS, 1e-3 * abs(mean))


def _faults(cache: AudioCache, recordings: Sequence[Recording], with_pitch: bool) -> dict[str, str]:
    faults = {}
    for recording in recordings:
        if fault := fault_of(recording, cache):
            faults[recording.name] = fault
        elif with_pitch:
            cache.pitch(cache.clip(recording.path, recording.excerpt))
    return faults

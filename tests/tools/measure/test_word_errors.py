import types

import numpy as np
import pytest

from kerasep import audio
from tests.signals import agreement_db
from tools.measure import word_errors

TEXTS = {200: "ONE TWO THREE", 500: "FOUR FIVE"}


@pytest.fixture
def readers(tmp_path):
    """Each reader is a tone, and the higher one is the longer."""
    for hertz, text in TEXTS.items():
        chapter = tmp_path / "split" / str(hertz) / "1"
        audio.write(chapter / "a.flac", 0.1 * np.sin(2 * np.pi * hertz / 16000 * np.arange(64000 + 50 * hertz)), 16000)
        (chapter / "1.trans.txt").write_text(f"a {text}\n")
    return word_errors.utterances(tmp_path / "split")


def loudest_tones_text(signal):
    return TEXTS[round(np.abs(np.fft.rfft(signal)).argmax() * 16000 / len(signal), -2)].lower()


def test_outputs_are_matched_by_the_fewest_errors(readers):
    whisper = types.SimpleNamespace(normalized=str.lower, transcribe=loudest_tones_text)
    systems = {"swapped": lambda trial: trial.talkers[::-1], "mixed": lambda trial: trial.mixture[None]}
    rates = word_errors.error_rates(list(word_errors.trials(readers, [], 0)), systems, whisper)
    assert list(rates) == [("swapped", 0, 5), ("mixed", 60, 5)]


def test_noise_is_added_at_the_asked_snr(readers, tmp_path):
    audio.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 0.1, 9000), 16000)
    made = word_errors.trials(readers, [tmp_path / "hiss.wav"], 7)
    assert [agreement_db(trial.talkers[0], trial.mixture) for trial in made] == pytest.approx([7, 7], abs=0.05)


def test_a_folder_without_transcripts_is_named(tmp_path, capsys):
    assert word_errors.main([str(tmp_path)]) == 1
    assert f"{tmp_path}: has no transcripts" in capsys.readouterr().err

import numpy as np
import pytest

from kerasep import audio, data
from tests.signals import agreement_db, noise
from tools.corpora import make_noisy_speech


def test_pairs_have_the_asked_snrs_and_open_as_a_set(tmp_path):
    for name, samples in {"speech/ann/a": 9000, "speech/bob/b": 12000, "noise/fan": 5000, "noise/rain": 30000}.items():
        audio.write(tmp_path / f"{name}.wav", np.random.default_rng(samples).normal(0, 0.2, samples).clip(-1, 1), 16000)
    flags = [f"--{name}={tmp_path / name}" for name in ("speech", "noise", "output")]
    assert make_noisy_speech.main([*flags, "--pairs=4", "--snr_db=-5", "--snr_db=10"]) == 0
    examples = list(data.examples(tmp_path / "output", sample_rate=16000, num_sources=2))
    assert [agreement_db(one.sources[0], one.mixture) for one in examples] == pytest.approx([-5, -5, 10, 10], abs=0.05)
    assert max(np.abs(one.mixture).max() for one in examples) < 0.91


def test_silent_noise_is_named(tmp_path, capsys):
    audio.write(tmp_path / "speech" / "a.wav", 0.1 * noise(9000), 16000)
    audio.write(tmp_path / "noise" / "nothing.wav", np.zeros(9000), 16000)
    assert make_noisy_speech.main([f"--{name}={tmp_path / name}" for name in ("speech", "noise", "output")]) == 1
    assert "nothing.wav: is silent" in capsys.readouterr().err
    assert not (tmp_path / "output").exists()

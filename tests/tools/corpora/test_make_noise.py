import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from kerasep import audio
from tools.corpora import make_noise, synthetic_noise
from tools.corpora.synthetic_noise import RATE

SYNTHETIC = ["clicks", "coloured", "hum", "notes"]
SHORT = ["--clips=3", "--seconds=1"]


def tone(path, hertz):
    audio.write(path, 0.3 * np.sin(2 * np.pi * hertz / RATE * np.arange(3 * RATE)), RATE)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(SYNTHETIC), st.integers(0, 2**32), st.integers(RATE // 2, RATE))
def test_synthetic_noise_is_finite_audible_and_as_long_as_asked(kind, seed, samples):
    sound = getattr(synthetic_noise, kind)(np.random.default_rng(seed), samples)
    assert sound.shape == (samples,)
    assert 1e-3 < sound.std() < 1e3


def test_a_slope_is_in_decibels_an_octave():
    rng = np.random.default_rng(0)
    hertz, powers = signal.welch(synthetic_noise.shaped(rng, rng.standard_normal(10 * RATE), (-6, -6), 0), RATE)
    assert np.polyfit(np.log2(hertz[8:]), 10 * np.log10(powers[8:]), 1)[0] == pytest.approx(-6, abs=0.2)


def test_it_makes_every_kind_and_leaves_vocals_out(tmp_path):
    for name, hertz in {
        "speech/ann/a": 200,
        "noise/fan": 90,
        "songs/one/bass": 100,
        "songs/one/Lead Vox": 3000,
    }.items():
        tone(tmp_path / f"{name}.flac", hertz)
    flags = [f"--speech={tmp_path / 'speech'}", f"--recorded={tmp_path / 'noise'}", f"--songs={tmp_path / 'songs'}"]
    assert make_noise.main([*flags, *SHORT, f"--output={tmp_path / 'all'}"]) == 0
    made = {kind.name: len(list(kind.iterdir())) for kind in (tmp_path / "all").iterdir()}
    assert made == dict.fromkeys([*SYNTHETIC, "babble", "scenes", "songs"], 3)
    for path in (tmp_path / "all" / "songs").iterdir():
        hertz, powers = signal.welch(audio.read(path)[0][:, 0], RATE)
        assert powers[hertz > 1000].sum() < 1e-4 * powers.sum()
    assert make_noise.main([*SHORT, f"--output={tmp_path / 'few'}"]) == 0
    for path in (tmp_path / "few").glob("*/*"):
        assert path.read_bytes() == (tmp_path / "all" / path.relative_to(tmp_path / "few")).read_bytes()


def test_songs_without_instruments_are_refused(tmp_path, capsys):
    tone(tmp_path / "songs" / "one" / "vocals.flac", 300)
    assert make_noise.main([f"--songs={tmp_path / 'songs'}", f"--output={tmp_path / 'out'}"]) == 1
    assert "songs: holds only vocals" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()

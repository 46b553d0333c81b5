"""The shipped weights keep their scores, so that a change in the code cannot quietly spoil them."""

import itertools

import numpy as np
import pytest

import kerasep
from kerasep import data, models
from kerasep.__main__ import main
from kerasep.catalogue import preset_files
from tests.backend import at_once
from tests.signals import agreement_db, noise
from tools.measure import measure_denoising, measure_recovery

# Each preset's validation set, and its SI-SDRi on eight mixtures of that.
PINNED = {
    "speech2": ("speech2", 12.52),
    "speech2-stream": ("speech2", 9.08),
    "wavesplit": ("speech2", 6.47),
    "speech3": ("speech3", 6.57),
    "speech-noise": ("speech-noise", 10.85),
    "speech-noise-stream": ("speech-noise", 8.66),
    "sounds2": ("sounds2", 9.23),
}


def si_sdr(references, estimates):
    references, estimates = (x - x.mean(-1, keepdims=True) for x in (references, estimates))
    targets = references * np.sum(references * estimates, -1, keepdims=True) / np.sum(references**2, -1, keepdims=True)
    return np.mean(10 * np.log10(np.sum(targets**2, -1) / np.sum((estimates - targets) ** 2, -1)))


def examples(name, recordings, num_sources):
    path = recordings / "mixtures" / f"{name}-valid.csv"
    return data.examples(path, sample_rate=16000, num_sources=num_sources, count=8)


def improvement(name, recordings):
    separator, scores = kerasep.load(name), []
    for example in examples(PINNED[name][0], recordings, len(separator.source_names)):
        sources = separator.separate(example.mixture, 16000)
        orders = [sources] if separator.metadata.ordered else map(np.stack, itertools.permutations(sources))
        best = max(si_sdr(example.sources, order) for order in orders)
        scores.append(best - si_sdr(example.sources, example.mixture))
    return float(np.mean(scores))


@pytest.mark.parametrize("name", PINNED)
def test_a_preset_keeps_its_score(name, recordings):
    assert improvement(name, recordings) == pytest.approx(PINNED[name][1], abs=0.02)


@pytest.mark.parametrize(("name", "delay"), [("speech-noise-stream", 0.032), ("speech2-stream", 0.064)])
def test_a_live_preset_streams_its_offline_output_within_its_delay(name, delay):
    separator, mixture = kerasep.load(name), noise(5000)
    stream = separator.stream()
    streamed = np.concatenate([stream.push(mixture), stream.flush()], 1)
    assert separator.latency <= delay * 16000
    assert agreement_db(separator.separate(mixture, 16000), streamed) > 60


@pytest.mark.parametrize("name", ["speech-noise-stream", "speech2-stream"])
def test_a_live_preset_gets_over_any_past_within_three_seconds(name, recordings):
    separator = kerasep.load(name, threads=1)
    example = examples(PINNED[name][0], recordings, 2)[0]
    changes = measure_recovery.changes(separator, example, past_seconds=8)
    assert len(changes) == 8
    assert min(changes.values()) > -1


@pytest.mark.slow
def test_the_live_denoiser_is_under_two_megabytes_in_eight_bits_at_a_rate_of_your_choice(tmp_path):
    flags = ["--model=speech-noise-stream", "--streaming", "--quantize=dynamic", "--sample_rate=44100"]
    assert main(["export", *flags, f"--output={tmp_path / 'live.tflite'}"]) == 0
    assert (tmp_path / "live.tflite").stat().st_size < 2e6
    stream = kerasep.load(tmp_path / "live.tflite").stream()
    assert (stream.sample_rate, stream.latency) == (44100, 1408)


def with_treble(speech, rate):
    """Its top octave again, mirrored about 8 kHz and 6 dB down."""
    spectrum = np.fft.rfft(speech) * rate / 16000
    mirrored = np.r_[spectrum, 0.5 * spectrum[: len(spectrum) // 2 : -1].conj()]
    return np.float32(np.fft.irfft(mirrored, len(speech) * rate // 16000))


@pytest.mark.parametrize("rate", [44100, 48000])
@pytest.mark.parametrize("name", ["speech-noise", "speech-noise-stream"])
def test_a_denoiser_takes_a_whine_out_of_the_treble_and_leaves_the_sibilants(name, rate, recordings):
    voice, separator = with_treble(readers(recordings, 4)[1], rate), kerasep.load(name)
    whine = np.float32(0.01 * np.sin(2 * np.pi * 13000 / rate * np.arange(len(voice))))
    if name == "speech-noise":
        output = separator.separate(voice + whine, rate)[0]
    else:
        stream = separator.stream(rate)
        output = np.concatenate([stream.push(voice + whine)[0], stream.flush()[0]])
        assert stream.latency < 0.035 * rate
    treble, wanted = (np.fft.rfft(each)[4 * 8500 :] for each in (output, voice))
    assert measure_denoising.kept(output, whine) < -15
    assert np.vdot(wanted, treble).real > 0.8 * np.vdot(wanted, wanted).real


@pytest.mark.parametrize("name", ["speech-noise", "speech-noise-stream"])
def test_a_denoiser_keeps_singers(name, recordings):
    separator, street = kerasep.load(name), measure_denoising.signals(recordings / "noise/valid", 16000)[0]
    for voice in measure_denoising.signals(recordings / "music/singing", 16000):
        noisy = voice + measure_denoising.under(voice, street, 20)
        assert measure_denoising.kept(separator.separate(noisy, 16000)[0], voice) > -3


def test_speech_noise_cleans_a_quiet_talker_after_a_loud_one(recordings):
    separator, (loud, quiet, *_) = kerasep.load("speech-noise"), readers(recordings, 6)
    street = measure_denoising.under(quiet, measure_denoising.signals(recordings / "noise/valid", 16000)[0], 10)
    after = separator.separate(np.r_[18 * loud + street, quiet + street], 16000)[0, len(loud) :]
    assert si_sdr(quiet, after) > si_sdr(quiet, separator.separate(quiet + street, 16000)[0]) - 2


@pytest.mark.parametrize("name", ["speech-noise", "speech-noise-stream"])
def test_a_denoiser_lets_clean_speech_through(name, recordings):
    separator = kerasep.load(name)
    talkers = [example.sources[0] for example in examples("speech-noise", recordings, 2)]
    assert np.mean([si_sdr(talker, separator.separate(talker, 16000)[0]) for talker in talkers]) > 30


def test_speech2_leaves_a_lone_talker_whole_and_on_one_output(recordings):
    separator, wholeness, quieter = kerasep.load("speech2"), [], []
    for example in examples("speech2", recordings, 2):
        talker = example.sources[1]
        other, own = sorted(separator.separate(talker, 16000), key=np.linalg.norm)
        wholeness.append(agreement_db(talker, own))
        quieter.append(20 * np.log10(np.linalg.norm(own) / np.linalg.norm(other)))
    assert min(np.mean(wholeness), np.mean(quieter)) > 15


def readers(recordings, seconds):
    """Four with ten utterances each, of whom 1998 and 3080 are women."""
    folders = (recordings / "speech" / "test-long" / name for name in ("1998", "2033", "3080", "2414"))
    voices = [np.concatenate([kerasep.audio.read(path)[0][:, 0] for path in sorted(one.iterdir())]) for one in folders]
    return np.stack([0.05 * np.resize(voice, seconds * 16000) / voice.std() for voice in voices])


def test_speech2_picks_a_voice_out_and_gives_nothing_for_an_absent_one(recordings):
    voices = readers(recordings, 12)
    talk, samples = voices[:2, :96000], {"second": voices[1, -80000:], "absent": voices[2, -80000:]}
    separator = kerasep.load("speech2")
    second, absent, others = separator.separate(talk.sum(0), 16000, voices=samples)
    plain = separator.separate(talk.sum(0), 16000)
    assert si_sdr(talk, np.stack([others, second])) > max(si_sdr(talk, plain), si_sdr(talk, plain[::-1])) - 0.5 > 8
    assert np.sum(absent**2) < 0.03 * np.sum(talk**2)


def test_speech2_counts_three_talkers_and_follows_them_over_long_pauses(recordings):
    time = np.arange(50 * 16000) / 16000
    spans = [(time < 6) | (time > 45), (abs(time - 10) < 3) | (abs(time - 36) < 3), abs(time - 18) < 4]
    talk = readers(recordings, 50)[:3] * spans
    tracks = kerasep.load("speech2", num_sources="auto").separate(talk.sum(0), 16000)
    assert len(tracks) == 3
    assert max(si_sdr(talk, np.stack(order)) for order in itertools.permutations(tracks)) > 15


def test_speech2_refuses_a_sample_of_noise():
    with pytest.raises(kerasep.Error, match="too short a sample"):
        kerasep.load("speech2").separate(noise(16000), 16000, voices={"anna": noise(80000)})


def test_wavesplit_puts_each_talker_where_their_centroid_is(recordings):
    separator, exchanged = kerasep.load("wavesplit"), []
    for example in examples("speech2", recordings, 2):
        centroids = separator.centroids(example.mixture, 16000)
        straight, crossed = (separator.separate(example.mixture, 16000, each) for each in (centroids, centroids[::-1]))
        exchanged.append(si_sdr(straight, crossed[::-1]) > si_sdr(straight, crossed))
    assert all(exchanged)


@pytest.mark.parametrize("name", preset_files.names())
def test_a_presets_keras_model_and_its_tflite_file_agree(name):
    model, mixture = models.from_preset(name), noise(5000)
    assert agreement_db(at_once(model, mixture[None])[0], kerasep.load(name).separate(mixture, model.sample_rate)) > 60

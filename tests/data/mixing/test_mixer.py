import collections

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from kerasep import audio
from kerasep.data import Mixing, examples, training_batches
from kerasep.data.augmentation import effects, rooms, speed
from kerasep.errors import DataError, SettingError
from tests.data.miniatures import PITCHES, RATE, closeness, decibels, hiss, hiss_corpus, pitch, tone, tone_corpus, write


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    return tone_corpus(tmp_path_factory.mktemp("tones"))


@pytest.fixture(scope="module")
def hisses(tmp_path_factory):
    return hiss_corpus(tmp_path_factory.mktemp("hisses"))


def draw(folder, count=32, *, num_sources=2, channels=1, source_names=None, task="clean", seconds=0.5, **mixing):
    shape = {"num_sources": num_sources, "channels": channels, "seconds": seconds, "batch_size": count}
    return training_batches(
        folder, sample_rate=RATE, mixing=Mixing(**mixing), source_names=source_names, task=task, **shape
    ).batch(0)


@given(num_sources=st.integers(1, 4), seconds=st.sampled_from([0.1, 0.7, 1.0, 2.5]))
def test_sources_are_different_speakers_and_sum_to_the_mixture(tones, num_sources, seconds):
    mixtures, sources, labels = draw(tones, 3, num_sources=num_sources, seconds=seconds)
    assert sources.shape == (3, num_sources, round(seconds * RATE))
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    for row, numbers in zip(sources, labels, strict=True):
        assert len(set(numbers)) == num_sources
        assert [pitch(source) for source in row] == pytest.approx([[*PITCHES.values()][n] for n in numbers], abs=11)


def test_levels_fill_their_ranges(tones):
    mixtures, sources, _ = draw(tones, 200)
    differences, levels = np.diff(decibels(sources, -1)), decibels(mixtures, -1)
    assert -5.01 < differences.min() < -4.5 and 4.5 < differences.max() < 5.01
    assert -35.01 < levels.min() < -34 and -21 < levels.max() < -19.99
    assert np.abs(draw(tones, level_db=(0, 0))[0]).max() < 1


def test_each_speed_can_be_a_speaker(tones):
    speeds = (0.9, 1.0, 1.1)
    _, sources, labels = draw(tones, speeds=speeds, speeds_as_speakers=True)
    expected = np.outer([*PITCHES.values()], speeds).ravel()[labels.ravel()]
    assert [pitch(source) for source in sources.reshape(64, -1)] == pytest.approx(expected, abs=3)


@pytest.mark.parametrize("factor", [0.5, 0.88, 0.97, 1.06, 1.12, 2.0])
def test_speed_change_equals_a_resampler(factor):
    signal = scipy.signal.sosfilt(scipy.signal.butter(12, 0.25, output="sos"), hiss(2)).astype(np.float32)
    signal = np.stack([signal, -signal[::-1]], axis=1)
    changed = speed.change_speed(signal[: speed.input_length(4000, factor)], 4000, factor)
    reference = audio.resample(signal[speed.REACH :], 1000 * factor, 1000)[:4000]
    assert closeness(changed[200:], reference[200:]) > 50


def test_speakers_are_drawn_by_weight_and_not_by_their_files(tmp_path):
    tone_corpus(tmp_path)
    for number in range(30):
        write(tmp_path / "ann" / f"more{number}.wav", tone(400))
    labels = draw(tmp_path, 800, num_sources=1, seconds=0.1, speaker_weights={"c*": 2, "di": 0})[2]
    counts = collections.Counter(labels.ravel().tolist())
    assert [counts[number] / 800 for number in range(4)] == pytest.approx([0.25, 0.25, 0.5, 0], abs=0.05)


@pytest.mark.parametrize(("exponent", "share"), [(0, 1 / 2), (0.5, 3 / 4), (1, 9 / 10)])
def test_speakers_can_be_drawn_by_their_seconds(tmp_path, exponent, share):
    write(tmp_path / "ann" / "0.wav", tone(400, 9))
    write(tmp_path / "bob" / "0.wav", tone(700, 1))
    labels = draw(tmp_path, 800, num_sources=1, seconds=0.1, duration_exponent=exponent)[2]
    assert np.mean(labels == 0) == pytest.approx(share, abs=0.05)


def test_each_source_has_an_equaliser_of_its_own(hisses):
    mixtures, sources, _ = draw(hisses, equaliser_db=12, formant_shift=(0.9, 1.1))
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    powers = scipy.signal.welch(sources, nperseg=16)[1]
    tilts = 10 * np.log10(powers[..., 1] / powers[..., 7])
    assert np.diff(tilts).std() > 5


def test_windows_avoid_pauses_and_offsets(tmp_path):
    for speaker, hertz in PITCHES.items():
        signal = 0.2 + 1e-3 * hiss(20)
        signal[70000:72000] += tone(hertz, 0.25)
        write(tmp_path / speaker / "0.wav", signal)
    _, sources, labels = draw(tmp_path)
    found = np.array([pitch(source) for source in sources.reshape(64, -1)])
    assert np.mean(np.abs(found - np.take([*PITCHES.values()], labels.ravel())) < 30) == 1


def test_noise_is_in_the_mixture_only_and_at_its_ratio(tones, hisses):
    mixtures, sources, _ = draw(tones, 100, task="noisy", noise=str(hisses), noise_snr_db=(3, 9), noise_probability=0.7)
    ratios = decibels(sources, -1).max(axis=1) - decibels(mixtures - sources.sum(axis=1), -1)
    noisy = ratios[ratios < 60]
    assert 55 < len(noisy) < 85
    assert 2.99 < noisy.min() < 4 and 8 < noisy.max() < 9.01


def test_noise_with_splits_gives_training_its_own(tones, tmp_path):
    write(tmp_path / "train" / "hum.wav", tone(100))
    write(tmp_path / "test" / "whine.wav", tone(3000))
    mixtures, sources, _ = draw(tones, 8, noise=str(tmp_path))
    assert {pitch(noise) for noise in mixtures - sources.sum(axis=1)} == {100}
    scored = examples(tones, sample_rate=RATE, num_sources=2, count=1, mixing=Mixing(noise=str(tmp_path)))[0]
    assert pitch(scored.mixture - scored.sources.sum(axis=0)) == pytest.approx(3000, abs=2)


@pytest.mark.parametrize(("task", "setting"), [("noisy", "Mixing.noise"), ("reverb", "Mixing.rooms")])
def test_a_task_without_its_material_is_an_error(tones, task, setting):
    with pytest.raises(DataError, match=setting):
        draw(tones, task=task)


def test_room_targets_are_dry_and_aligned(hisses, tmp_path):
    response = np.zeros(1000)
    response[[123, 523]] = 0.8, 0.4
    write(tmp_path / "room.wav", response)
    mixtures, sources, _ = draw(hisses, 4, task="reverb", rooms=str(tmp_path))
    dry = sources.sum(axis=1)
    assert closeness(mixtures, dry + 0.5 * np.pad(dry, ((0, 0), (400, 0)))[:, :-400]) > 80
    mixtures, sources, _ = draw(hisses, 4, rooms=str(tmp_path), dry_targets=False)
    assert closeness(mixtures, sources.sum(axis=1)) > 80


def test_measured_rooms_keep_the_timing(recordings):
    bank = rooms.Rooms(Mixing(rooms=str(recordings / "rooms")), RATE, 2)
    sources = np.stack([hiss(seed=1), hiss(seed=2)], axis=1)[None]
    for seed in range(8):
        direct, rest = bank.apply(np.random.default_rng(seed), sources, direct_apart=True)
        lag = np.abs(scipy.signal.correlate(direct[0, :, 0], sources[0, :, 0])).argmax() - (RATE - 1)
        assert abs(lag) <= 8
        assert decibels(direct + rest) == pytest.approx(decibels(sources), abs=3)


@pytest.mark.parametrize("rt60", [0.3, 0.7])
def test_simulated_rooms_have_their_reverberation_time(hisses, monkeypatch, rt60):
    pyroomacoustics = pytest.importorskip("pyroomacoustics")
    monkeypatch.setattr(rooms, "_ROOMS", 3)
    responses = rooms.simulated((rt60, rt60), RATE, 2).transpose(0, 1, 3, 2).reshape(-1, RATE)
    measured = [pyroomacoustics.experimental.measure_rt60(one, RATE, decay_db=30) for one in responses]
    assert np.median(measured) == pytest.approx(rt60, rel=0.2)
    mixtures, sources, _ = draw(hisses, 4, channels=2, rooms="simulated", room_rt60=(rt60, rt60))
    assert -20 < closeness(sources.sum(axis=1), mixtures) < 15


def test_sparse_overlap_and_silent_sources(hisses):
    mixtures, sources, _ = draw(hisses, sparse_probability=1, sparse_share=(0.4, 0.4))
    np.testing.assert_allclose(np.mean(sources == 0, axis=-1), 0.4, atol=0.01)
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    mixtures, sources, _ = draw(hisses, 64, num_sources=3, silent_probability=0.5)
    assert set(sources.any(axis=-1).sum(axis=1)) == {1, 2, 3}
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)


def test_telephone_band(hisses):
    mixtures, sources, _ = draw(hisses, 8, telephone_probability=1)
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    hertz, density = scipy.signal.welch(mixtures, RATE, nperseg=512)
    level = 10 * np.log10(density.mean(axis=0))
    assert level[(hertz < 150) | (hertz > 3950)].max() < level[(hertz > 400) & (hertz < 3100)].min() - 20


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("codec", ["mulaw", "gsm", "opus", "mp3", "vorbis"])
def test_codecs_distort_without_delay(recordings, codec, rate):
    speech, own_rate = audio.read(min((recordings / "speech" / "valid").glob("*/*.flac")))
    speech = audio.resample(speech[own_rate : 2 * own_rate], own_rate, rate)
    for seed in range(2):
        coded = effects.coded(np.random.default_rng(seed), speech, rate, codec)
        assert 3 < closeness(coded, speech) < 45
        assert abs(scipy.signal.correlate(coded[:, 0], speech[:, 0]).argmax() - (rate - 1)) <= 1 + rate // 16000


def test_a_codec_leaves_the_targets_alone(tones):
    mixtures, sources, _ = draw(tones, 4, codec_probability=1, codecs=("mulaw",))
    assert 25 < closeness(mixtures, sources.sum(axis=1)) < 45


def test_stereo_keeps_or_swaps_the_image(tmp_path):
    for speaker, hertz in PITCHES.items():
        write(tmp_path / speaker / "0.wav", tone(hertz)[:, None] * [1.0, 0.5])
    balance = np.diff(decibels(draw(tmp_path, channels=2)[1], -2))
    np.testing.assert_allclose(balance, -6.02, atol=0.01)
    mixtures, sources, _ = draw(tmp_path, channels=2, channel_swap_probability=0.5, speeds=(1.1,))
    assert set(np.round(np.diff(decibels(sources, -2))).ravel()) == {-6, 6}
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)


def test_mono_recordings_are_panned_for_a_stereo_model(tones):
    assert np.std(np.diff(decibels(draw(tones, channels=2)[1], -2))) > 2


def test_roles_come_from_subfolders_or_settings(tones, tmp_path):
    tone_corpus(tmp_path / "speech", {"ann": 400, "bob": 700})
    write(tmp_path / "noise" / "whine.wav", tone(3000))
    names = ("noise", "speech")
    for _, sources, _ in (
        draw(tmp_path, source_names=names),
        draw(tmp_path / "speech", source_names=names, roles={"noise": [str(tmp_path / "noise")]}),
    ):
        assert {pitch(source) for source in sources[:, 0]} == {3000}
        assert {pitch(source) for source in sources[:, 1]} == {400, 700}
    with pytest.raises(DataError, match=r"no subfolder 'noise'.*Mixing\.roles"):
        draw(tones, source_names=names)
    with pytest.raises(SettingError, match="'music'"):
        draw(tones, source_names=names, roles={"music": str(tones)})


def test_too_few_speakers(tones):
    with pytest.raises(DataError, match=r"4 usable speakers.*needs 5"):
        draw(tones, num_sources=5)


def test_examples_of_a_corpus_are_whole_and_seeded(tones):
    first, again, other = (examples(tones, sample_rate=16000, num_sources=2, count=6, seed=seed) for seed in (0, 0, 1))
    assert len(first) == len(set(first.names)) == 6
    for example, twin in zip(first, again, strict=True):
        assert len(example.mixture) in (11200, 16000)
        np.testing.assert_array_equal(example.sources, twin.sources)
        assert [pitch(one, 16000) for one in example.sources] == pytest.approx(
            [PITCHES[s] for s in example.speakers], abs=2
        )
    assert first.names != other.names


@pytest.mark.parametrize(
    "settings",
    [{"speeds": 1.1}, {"speeds": (0,)}, {"level_db": (0, -10)}, {"noise_probability": 2}, {"codecs": ("opsu",)}],
)
def test_wrong_settings_are_named(settings):
    with pytest.raises(SettingError, match=f"Mixing.{next(iter(settings))}"):
        Mixing(**settings)


def test_talkers_who_take_turns_still_sum_to_the_mixture(hisses):
    mixtures, sources, _ = draw(hisses, 8, seconds=6, turn_probability=1, turn_gap_seconds=(0.5, 0.5))
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    assert not (sources[:, 0] * sources[:, 1]).any()


def test_an_offset_is_in_the_mixture_alone(hisses):
    mixtures, sources, _ = draw(hisses, offset_probability=1)
    added = mixtures - sources.sum(axis=1)
    shares = added.mean(axis=1) / mixtures.std(axis=1)
    assert np.ptp(added, axis=1).max() < 1e-6
    assert -1.51 < shares.min() < -1 and 1 < shares.max() < 1.51


def test_each_folder_of_rooms_is_drawn_from_as_often(tmp_path):
    for folder, count, echo in (("few", 1, 100), ("many", 9, 200)):
        for number in range(count):
            write(tmp_path / folder / f"{number}.wav", 0.5 * np.eye(400)[0] + 0.2 * np.eye(400)[echo])
    both = rooms.Rooms(Mixing(rooms=[str(tmp_path / "few"), str(tmp_path / "many")]), RATE, 1)
    rng, click = np.random.default_rng(0), np.eye(400, 1, dtype=np.float32)[None]
    echoes = [1 + both.apply(rng, click)[0, 0, 1:, 0].argmax() for _ in range(200)]
    assert set(echoes) == {100, 200} and np.mean(echoes) == pytest.approx(150, abs=10)


def test_recordings_can_be_added_at_their_own_levels(tmp_path):
    write(tmp_path / "ann" / "0.wav", tone(400))
    write(tmp_path / "bob" / "0.wav", 0.1 * tone(700))
    mixtures, sources, _ = draw(tmp_path, 8, level_difference_db=None)
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    assert np.abs(np.diff(decibels(sources, -1))) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("cutoff", [1000, 3000])
def test_a_low_pass_leaves_nothing_above_its_cutoff_and_all_well_below(hisses, cutoff):
    whole = draw(hisses, 1, seconds=2)[0][0]
    narrow = effects.low_pass(whole[:, None], RATE, cutoff)[:, 0]
    hertz, density = scipy.signal.welch(np.stack([whole, narrow]), RATE, detrend=False)
    gain = 10 * np.log10(density[1] / density[0])
    assert np.abs(gain[hertz < 0.85 * cutoff]).max() < 0.1
    assert gain[hertz > 1.1 * cutoff].max() < -50

    mixtures, sources, _ = draw(hisses, 4, low_pass_probability=1, low_pass_hz=(cutoff, cutoff))
    np.testing.assert_allclose(mixtures, sources.sum(axis=1), atol=1e-6)
    hertz, density = scipy.signal.welch(mixtures, RATE)
    assert density[:, hertz > 1.1 * cutoff].max() < 1e-4 * density.max()


def test_talkers_of_like_pitch_are_paired(tmp_path):
    folder = tone_corpus(tmp_path, {"low": 100, "lower": 90, "high": 250, "higher": 280})

    def share_alike(**mixing):
        pitches = [[pitch(source) for source in pair] for pair in draw(folder, 60, **mixing)[1]]
        return np.mean(np.abs(np.diff(12 * np.log2(pitches))) < 4)

    assert share_alike() < 0.5
    assert share_alike(like_pitch_probability=1) > 0.95


def test_sounds_without_a_pitch_are_paired_all_the_same(hisses):
    labels = draw(hisses, like_pitch_probability=1)[2]
    assert len({tuple(pair) for pair in labels}) > 6
    assert (labels[:, 0] != labels[:, 1]).all()

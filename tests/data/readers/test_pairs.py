import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kerasep import data
from kerasep.__main__ import main
from kerasep.data.readers.alignment import align
from kerasep.errors import DataError
from tests.data.miniatures import closeness
from tests.signals import noise

RATE = 8000
SPEECH, NOISE = noise(2, 3, 2000)


def write(path, signal):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, signal, RATE, "FLOAT" if path.suffix == ".wav" else "PCM_24")


def write_pairs(root, clean="clean/{}.wav", noisy="noisy/{}.wav", numbers=(0, 1, 2)):
    for number in numbers:
        write(root / clean.format(number), SPEECH[number])
        write(root / noisy.format(number), SPEECH[number] + NOISE[number])
    return root


@pytest.mark.parametrize(
    ("clean", "noisy", "name"),
    [
        ("clean/{}.wav", "noisy/{}.wav", "1"),
        ("Clean/ann/{}.flac", "Noisy/ann/{}.wav", "ann/1"),
        ("clean/take{}_clean.wav", "noisy/take{}_noisy.wav", "take1_noisy"),
        ("test/clean/{}.wav", "test/noisy/{}.wav", "1"),
        ("clean/test/{}.wav", "noisy/test/{}.wav", "1"),
        ("clean_testset_wav/p232_00{}.wav", "noisy_testset_wav/p232_00{}.wav", "p232_001"),
        ("vb/clean_testset_wav/clean_testset_wav/{}.wav", "vb/noisy_testset_wav/{}.wav", "1"),
        (
            "datasets/test_set/synthetic/no_reverb/clean/clean_fileid_{}.wav",
            "datasets/test_set/synthetic/no_reverb/noisy/clnsp7_fan_snr5_tl-21_fileid_{}.wav",
            "clnsp7_fan_snr5_tl-21_fileid_1",
        ),
        (
            "CleanSpeech_testing/clnsp{}.wav",
            "NoisySpeech_testing/noisy9_SNRdb_0.0_clnsp{}.wav",
            "noisy9_SNRdb_0.0_clnsp1",
        ),
    ],
)
def test_each_layout_gives_the_speech_and_the_noise_that_were_mixed(tmp_path, clean, noisy, name):
    pairs = data.open_data(write_pairs(tmp_path, clean, noisy), split="test")
    assert (len(pairs), pairs.source_names, pairs[1].name, pairs.skipped) == (3, ("speech", "noise"), name, {})
    np.testing.assert_allclose(pairs[1].sources, [SPEECH[1], NOISE[1]], atol=1e-6)
    np.testing.assert_allclose(pairs.window(1, 100, 50).sources, [SPEECH[1, 100:150], NOISE[1, 100:150]], atol=1e-4)


def test_voicebanks_splits_stay_apart(tmp_path):
    for number, part in enumerate(("trainset_28spk_wav", "trainset_56spk_wav", "testset_wav")):
        write_pairs(tmp_path, f"clean_{part}/{{}}.wav", f"noisy_{part}/{{}}.wav", [number])
    (tmp_path / "testset_txt").mkdir()
    names = {split: data.open_data(tmp_path, split=split).names for split in ("train", "test")}
    assert names == {"train": ["0", "1"], "test": ["2"]}
    assert data.open_data(tmp_path / "noisy_trainset_56spk_wav").names == ["1"]
    with pytest.raises(DataError, match="has no split 'valid'"):
        data.open_data(tmp_path, split="valid")


def test_the_task_chooses_between_the_dns_challenges_rooms(tmp_path):
    for number, room in enumerate(("no_reverb", "with_reverb")):
        write_pairs(tmp_path / room, numbers=[number])
    assert [data.open_data(tmp_path, task=task).names for task in ("clean", "noisy_reverb")] == [["0"], ["1"]]


def test_the_sources_come_in_the_models_order(tmp_path):
    write_pairs(tmp_path)
    np.testing.assert_allclose(
        data.open_data(tmp_path, source_names=["noise", "speech"])[0].sources[0], NOISE[0], atol=1e-6
    )
    np.testing.assert_array_equal(data.open_data(tmp_path, num_sources=1)[0].sources, SPEECH[:1])
    with pytest.raises(DataError, match="speech and noise, not drums, bass"):
        data.open_data(tmp_path, source_names=["drums", "bass"])


@pytest.mark.parametrize("remix", [False, True])
def test_training_batches_sum_to_their_mixtures(tmp_path, remix):
    batches = data.training_batches(write_pairs(tmp_path), sample_rate=RATE, seconds=0.25, batch_size=3, remix=remix)
    mixtures, sources, _ = batches.batch(0)
    np.testing.assert_allclose(sources.sum(1), mixtures, atol=1e-6)
    np.testing.assert_array_equal(np.sort(sources[:, 0], 0), np.sort(SPEECH, 0))


def test_what_has_no_partner_is_named(tmp_path, capsys):
    root = write_pairs(tmp_path / "set")
    write(root / "noisy" / "lonely.wav", NOISE[0])
    write(root / "clean" / "forsaken.wav", NOISE[0])
    write(root / "clean" / "2.wav", SPEECH[2, :500])
    assert main(["data", str(root), f"--output_dir={tmp_path / 'examples'}"]) == 0
    shown = capsys.readouterr().out
    for words in (
        "noisy and clean pairs",
        "lonely.wav: has no clean",
        "forsaken.wav: has no noisy",
        "differ in length",
    ):
        assert words in shown


def test_folders_that_do_not_pair_are_an_error_unless_they_are_classes_among_others(tmp_path):
    write_pairs(tmp_path, "clean/a{}.wav", "noisy/b{}.wav")
    with pytest.raises(DataError, match="no recording that pairs"):
        data.open_data(tmp_path)
    write_pairs(tmp_path, "fuzz/a{}.wav", "wah/b{}.wav")
    assert data.open_data(tmp_path).speakers == ("clean", "fuzz", "noisy", "wah")


def shifted(signal, lag):
    return np.pad(signal, (max(0, lag), max(0, -lag)))[max(0, -lag) :][: len(signal)]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(lag=st.integers(-1200, 1200), gain=st.sampled_from([1, 1, 0.5, -1, 3]))
@example(lag=1, gain=1)
@example(lag=0, gain=0.5)
def test_each_pair_is_lined_up_whatever_its_offset_and_gain(tmp_path_factory, lag, gain):
    root = write_pairs(tmp_path_factory.mktemp("pairs"))
    for number, own in ((0, lag), (1, -lag // 2)):
        write(root / "noisy" / f"{number}.wav", shifted(gain * SPEECH[number] + 0.3 * NOISE[number], own))
    pairs = data.open_data(root)
    for number, own in ((0, lag), (1, -lag // 2)):
        truth = [shifted(gain * SPEECH[number], own), shifted(0.3 * NOISE[number], own)]
        assert min(map(closeness, pairs[number].sources, truth)) > 18
        np.testing.assert_allclose(
            pairs.window(number, 700, 600).sources, pairs[number].sources[:, 700:1300], atol=1e-4
        )
    np.testing.assert_allclose(pairs[2].sources, [SPEECH[2], NOISE[2]], atol=1e-6)


def test_an_offset_between_the_samples_that_are_served_is_exact(tmp_path):
    write(tmp_path / "clean" / "a.wav", SPEECH[0])
    write(tmp_path / "noisy" / "a.wav", np.pad(SPEECH[0], (901, 0)))
    speech, noise = data.open_data(tmp_path, sample_rate=RATE // 2).window(0, 600, 500).sources
    assert closeness(speech + noise, speech) > 40


def test_speech_that_only_the_noisy_file_caught_is_not_taken_for_noise(tmp_path, caplog):
    write(tmp_path / "clean" / "a.wav", SPEECH[0, 800:])
    write(tmp_path / "noisy" / "a.wav", SPEECH[0])
    assert not data.open_data(tmp_path)[0].sources[1].any()
    assert "offset, by +100.00" in caplog.text


def test_a_long_recording_is_found_far_into_its_noisy_version():
    clean, added = noise(2, 100 * 1000)
    assert align(clean, np.concatenate([added[:70_001], clean]), 1000).lag == 70_001
    assert align(clean, clean[70_001:] + added[70_001:], 1000).lag == -70_001


def test_real_speech_is_found_under_louder_noise_and_another_talker_is_not(recordings):
    first, second = (soundfile.read(path, 48000, 16000)[0] for path in sorted(recordings.glob("speech/valid/*/*"))[:2])
    boat = soundfile.read(recordings / "noise" / "valid" / "boat.opus", 48000)[0]
    noisy = first + 2 * boat * first.std() / boat.std()
    assert [align(first, shifted(noisy, lag), 16000)[:2] for lag in (0, -2, 400)] == [(0, 1), (-2, 1), (400, 1)]
    assert align(second, noisy, 16000) is None


def test_a_pair_that_lines_up_nowhere_is_refused_by_name(tmp_path):
    write(write_pairs(tmp_path) / "clean" / "1.wav", SPEECH[0])
    pairs = data.open_data(tmp_path)
    assert pairs.names == ["0", "2"]
    assert "does not line up" in pairs.skipped[str(tmp_path / "noisy" / "1.wav")]

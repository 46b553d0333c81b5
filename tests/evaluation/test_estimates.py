"""`evaluate --estimates`, and the scores for speech."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kerasep
from kerasep import audio
from kerasep.__main__ import main
from kerasep.evaluation import perceptual, report
from kerasep.evaluation.page import Section
from kerasep.evaluation.score_table import read_scores
from tests.evaluation.sets import RATE, bands, plain_si_sdr, write_set
from tests.signals import noise

SPEECH = audio.resample(*audio.read(Path(kerasep.__file__).parent / "clips/valid/john/00.opus"), 16000)[:32000].ravel()
NOISE = noise(2, len(SPEECH)) * 3 * SPEECH.std()


def write(path, signal, rate=16000):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, signal, rate, "FLOAT")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two pairs in `pairs`, with outputs in `nested` and in `flat`. Pictures of examples have tests of their own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_examples", lambda *_: Section("Examples"))
    for name, added in zip("ab", NOISE, strict=True):
        write(f"pairs/clean/{name}.wav", SPEECH)
        write(f"pairs/noisy/{name}.wav", SPEECH + added)
        write(f"nested/{name}/speech.wav", SPEECH + 0.1 * added)
        write(f"nested/{name}/noise.wav", added + 0.1 * SPEECH)
        write(f"flat/{name}.wav", SPEECH + 0.1 * added)


def summary_of(*flags, output="scores"):
    assert main(["evaluate", f"--output_dir={output}", *flags]) == 0
    return json.loads(Path(output, "summary.json").read_text())


def test_one_file_a_mixture_scores_as_that_source_does_among_all(capsys):
    nested, flat = (
        summary_of(f"--estimates={name}", "--data=pairs", output=f"of_{name}") for name in ("nested", "flat")
    )
    expected = np.mean([plain_si_sdr(SPEECH, SPEECH + 0.1 * added) for added in NOISE])
    assert (flat["si_sdr"], flat["silent_references"]) == (pytest.approx(expected, abs=1e-3), 0)
    assert (list(nested["sources"]), list(flat["sources"])) == (["speech", "noise"], ["speech"])
    for key in ("si_sdr_i", "sdr_i", "sir_i", "sar"):
        assert flat[key] == pytest.approx(nested["sources"]["speech"][key], abs=0.01)
    assert main(["compare", "of_nested", "of_flat"]) == 0
    assert "means are of speech, not speech, noise" in capsys.readouterr().out


def test_a_denoisers_files_are_scored_against_one_talker_in_a_set_of_two():
    other = SPEECH[::-1]
    for name, added in zip("ab", NOISE, strict=True):
        mixed = {"mix_clean": SPEECH + other, "mix_single": SPEECH + added, "mix_both": SPEECH + other + added}
        for part, signal in {"s1": SPEECH, "s2": other, "noise": added, **mixed}.items():
            write(f"wham/wav16k/min/tt/{part}/{name}.wav", signal)
    on_wham, on_pairs = (summary_of("--estimates=nested", f"--data={data}") for data in ("wham", "pairs"))
    assert on_wham["si_sdr_i"] == pytest.approx(on_pairs["si_sdr_i"], abs=0.01)


@pytest.mark.parametrize(("delay", "tail"), [(320, 0), (320, 320), (-7, 0)])
def test_a_live_systems_delay_is_taken_out(delay, tail):
    outputs = SPEECH + 0.1 * NOISE
    for name, output in zip("ab", outputs, strict=True):
        write(f"late/{name}.wav", np.roll(np.pad(output, (0, tail)), delay))
    outputs[:, : max(0, -delay)] = outputs[:, len(SPEECH) + tail - delay :] = 0  # what the files do not hold
    late, flat = (summary_of(f"--estimates={name}", "--data=pairs", "--metrics=si_sdr") for name in ("late", "flat"))
    assert (late["settings"]["delay_samples"], flat["settings"].get("delay_samples")) == (delay, None)
    assert late["si_sdr"] == pytest.approx(np.mean([plain_si_sdr(SPEECH, each) for each in outputs]), abs=0.01)


def test_what_separate_writes_scores_as_its_model_does():
    assert main(["separate", "pairs/noisy", "--model=speech-noise", "--output_dir=separated", "--threads=1"]) == 0
    flags = ("--data=pairs", "--metrics=si_sdr")
    files, model = (summary_of(system, *flags) for system in ("--estimates=separated", "--model=speech-noise"))
    assert files["si_sdr_i"] == pytest.approx(model["si_sdr_i"], abs=0.05)
    assert model["sources"]["speech"]["si_sdr_i"] > 2


def test_unnamed_files_are_matched_at_their_own_rate_and_may_end_early():
    for index in range(2):
        for name, source in zip(("z", "y"), bands(index), strict=True):
            write(f"other/mix/m{index}/{name}.wav", audio.resample(source, RATE, 16000)[:-4], 16000)
    summary = summary_of("--estimates=other", f"--data={write_set(Path('set'), 2)}", "--metrics=si_sdr")
    assert summary["settings"]["sample_rate"] == 16000
    assert min(row[f"source{n}.si_sdr"] for row in read_scores(Path("scores/scores.csv")) for n in (1, 2)) > 25


def test_named_files_are_not_permuted():
    for name, added in zip("ab", NOISE, strict=True):
        write(f"nested/{name}/speech.wav", added + 0.1 * SPEECH)
        write(f"nested/{name}/noise.wav", SPEECH + 0.1 * added)
    assert summary_of("--estimates=nested", "--data=pairs", "--metrics=si_sdr")["si_sdr_i"] < -15


@pytest.mark.parametrize(
    ("harm", "flag", "message"),
    [
        (lambda: shutil.rmtree("nested/b"), "", "nothing for 1 of the 2 mixtures, such as 'b'"),
        (lambda: Path("nested/b/noise.wav").unlink(), "", "no file for the source 'noise'"),
        (lambda: write("nested/b/noise.wav", SPEECH[:16000]), "", "noise.wav: lasts 1.00 s"),
        (lambda: write("nested/b/noise.wav", np.nan * SPEECH), "", "noise.wav"),
        (lambda: Path("nested/b/noise.wav").write_text("text"), "", "noise.wav"),
        (lambda: write("nested/b.wav", SPEECH), "", "both could be the outputs for 'b'"),
        (lambda: shutil.rmtree("nested"), "", "nested: there is no such folder"),
        (lambda: Path("pairs/noisy").rename("pairs/bob"), "", "is a corpus"),
        (lambda: None, "--model=speech2", "--model does not go with --estimates"),
        (lambda: None, "--analyses=burst", "needs a model"),
        (lambda: None, "--data=pairs", "--data once"),
    ],
)
def test_mistakes_get_one_line(harm, flag, message, capsys):
    harm()
    assert main(["evaluate", "--estimates=nested", "--data=pairs", "--metrics=si_sdr", *filter(None, [flag])]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("evaluation/summary.json").exists()


def test_pesq_is_the_packages_and_is_of_the_speech_alone():
    pesq = pytest.importorskip("pesq").pesq
    summary = summary_of("--estimates=nested", "--data=pairs", "--metrics=pesq", "--limit=1")
    expected = [pesq(16000, SPEECH, SPEECH + gain * NOISE[0], "wb") for gain in (0.1, 1)]
    assert [summary["pesq"], summary["input_pesq"]] == pytest.approx(expected, abs=1e-3)
    assert "pesq" not in summary["sources"]["noise"]


def test_pesq_takes_any_rate_silence_and_more_utterances_than_the_standards_code():
    pesq = pytest.importorskip("pesq").pesq
    pair = SPEECH, SPEECH + 0.1 * NOISE[0]
    narrow, full = ([audio.resample(signal, 16000, rate) for signal in pair] for rate in (8000, 48000))
    assert perceptual.pesq(*narrow, 8000) == pytest.approx(pesq(8000, *narrow, "nb"))
    assert perceptual.pesq(*full, 48000) == pytest.approx(pesq(16000, *pair, "wb"), abs=0.1)
    assert perceptual.pesq(SPEECH, 0 * SPEECH, 16000) == 1
    assert perceptual.pesq(SPEECH[:800], SPEECH[:800], 16000) is None
    bursts = np.tile(np.r_[noise(2400), np.zeros(2400, "float32")], 70)
    assert perceptual.pesq(bursts, bursts, 8000) > 4.4

import csv

import mir_eval
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("wfdb")

from kerasep import separate
from kerasep.audio.ecg import read_ecg
from tools.measure import score_fetal_ecg as scoring

SCORES_ON_THE_CARD = (0.286, 0.956, 0.944)
RATE = 500
times = st.lists(st.integers(0, 300), min_size=1, max_size=30).map(lambda ticks: np.sort(ticks) * 0.0071)


def pulses(instants, width):
    offsets = (np.arange(60 * RATE)[:, None] / RATE - instants) / width
    return (-offsets * np.exp(-0.5 * offsets**2)).sum(axis=1)


@given(found=times, true=times)
def test_f1_equals_mir_eval(found, true):
    assert scoring.f1_score(found, true) == pytest.approx(mir_eval.onset.f_measure(true, found, window=0.05)[0])


def test_template_subtraction_uncovers_a_weak_fetus():
    fetal, maternal = np.arange(0.3, 59.8, 0.431), np.arange(0.5, 59.6, 0.773)
    lead = 0.15 * pulses(fetal, 0.006) - pulses(maternal, 0.013)

    def score(signal):
        return scoring.f1_score(scoring.fetal_beats(signal, RATE) / RATE, fetal)

    assert score(lead) < 0.5
    assert score(scoring.subtract_template(lead, RATE)) > 0.98


def test_the_preset_keeps_its_scores_on_real_leads(recordings, tmp_path, capsys):
    records = [str(recordings / "ecg" / "adfecgdb" / f"{name}.edf") for name in ("r04", "r07")]
    assert scoring.main([*records, f"--plot={tmp_path / 'leads.png'}"]) == 0
    *leads, mean = csv.DictReader(capsys.readouterr().out.splitlines())
    assert len(leads) == 8
    scores = [float(mean[method]) for method in ("no_separation", "template_subtraction", "model")]
    assert scores == pytest.approx(SCORES_ON_THE_CARD, abs=0.005)
    assert (tmp_path / "leads.png").read_bytes().startswith(b"\x89PNG")


def test_the_preset_separates_an_edf_from_the_command_line(recordings, tmp_path):
    record = recordings / "ecg" / "adfecgdb" / "r01.edf"
    assert separate.main([str(record), "--model=fetal-ecg", f"--output_dir={tmp_path}"]) == 0
    mother, fetus = (read_ecg(tmp_path / "r01" / f"{name}.edf").signals[:, 1] for name in ("maternal", "fetal"))
    true = scoring.true_beats(record, 1000)
    assert scoring.f1_score(scoring.fetal_beats(fetus, 1000) / 1000, true) > 0.95
    assert scoring.f1_score(scoring.fetal_beats(mother, 1000) / 1000, true) < 0.4

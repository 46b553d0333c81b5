import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from kerasep.commands import compare
from kerasep.evaluation.comparison import short_names
from kerasep.evaluation.score_table import write_scores


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, scores, task="clean"):
    rows = [{"name": f"m{i}", "si_sdr": s, "si_sdr_i": s, "vocals.museval_sdr": s**3} for i, s in scores]
    write_scores(Path(name, "scores.csv"), rows)
    Path(name, "summary.json").write_text(json.dumps({"format_version": 1, "settings": {"task": task}}))
    return name


def test_mixtures_are_paired_by_name_and_tested_as_scipy_does(capsys):
    first, noise = np.random.default_rng(0).normal(size=(2, 20))
    second = first + 0.2 * noise + 0.2
    folders = write("<b>new", reversed(list(enumerate(second)))), write("old", enumerate(first))
    assert compare.main([*folders, "--baseline=old"]) == 0
    baseline, tested, medians = capsys.readouterr().out.splitlines()[4:7]
    assert "baseline" in baseline
    assert tested.split()[-3:] == [f"{scipy.stats.wilcoxon(second, first).pvalue:.2g}", "*", "20"]
    assert f"{np.mean(second - first):.2f} ±" in tested
    assert medians.split()[-2] == f"{np.median(first**3):z.2f}"
    page = Path("comparison.html").read_text()
    assert "&lt;b&gt;new" in page
    assert "<b>new" not in page


def test_musevals_scores_on_other_segments_are_refused(capsys):
    for seconds in (1, 4):
        summary = {"format_version": 1, "analyses": {"museval": {"segment_seconds": seconds}}}
        Path(write(f"of{seconds}", [(0, 1.0)]), "summary.json").write_text(json.dumps(summary))
    assert compare.main(["of1", "of4"]) == 1
    assert "of1 1 s, of4 4 s" in capsys.readouterr().err


def test_equal_scores_and_unlike_data_are_told(capsys):
    same, apart = [(0, 1.0), (1, 2.0)], [(5, 1.0)]
    assert compare.main([write("a", same), write("b", same, "noisy"), write("c", apart)]) == 0
    text = capsys.readouterr().out
    assert text.splitlines()[5].split()[-2:] == ["1", "2"]
    assert "task is noisy, not clean" in text
    assert "0 of 2 mixtures are shared" in text


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("summary.json", "{", "damaged"),
        ("summary.json", '{"format_version": 99}', "Upgrade"),
        ("scores.csv", "name,si_sdr\nm0,nan\n", "not a table of scores"),
        ("scores.csv", "name,other\nm0,1\n", "no score in common"),
    ],
)
def test_damage_is_named(capsys, file, content, message):
    folders = [write(name, [(0, 1.0)]) for name in "ab"]
    Path("b", file).write_text(content)
    assert compare.main(folders) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a", "./a"], "two or more"),
        (["a", "c"], "no summary.json"),
        (["a", "b", "--output=a/report.html"], "own report"),
    ],
)
def test_mistakes(capsys, arguments, message):
    write("a", [(0, 1.0)])
    assert compare.main(arguments) == 1
    assert message in capsys.readouterr().err


def test_names_keep_only_what_differs():
    assert short_names([Path("runs/m1/test"), Path("runs/m2/test")]) == ["m1", "m2"]
    assert len(set(short_names([Path("runs"), Path("runs/runs")]))) == 2

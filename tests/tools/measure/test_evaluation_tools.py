import csv
import json
import re
from pathlib import Path

import pytest

from kerasep.evaluation.score_table import write_scores
from tests.evaluation.sets import write_set
from tools.measure import benchmark_sdr, sweep


def test_the_grid_has_a_line_for_each_variant_and_further_value():
    points = sweep.grid({"A": ["1", "2"], "B.b": ["'x'"]}, ["stft", "learned=l.gin"])
    assert [(point.line, point.place) for point in points] == [
        (f"{variant} B.b='x'", place) for variant in ("stft", "learned") for place in "12"
    ]
    assert points[-1].arguments == ["--gin_file=l.gin", "--gin_param=A=2", "--gin_param=B.b='x'"]


def test_a_sweep_goes_on_after_a_failure_and_repeats_only_what_is_left(tmp_path, monkeypatch):
    calls, failing = [], {"--gin_param=WINDOW_MS=4"}

    def pretend(arguments):
        calls.append(arguments[0])
        if arguments[0] == "evaluate":
            folder = Path(arguments[-1].removeprefix("--output_dir="))
            write_scores(folder / "scores.csv", [{"name": "m", "si_sdr_i": float(len(calls))}])
            (folder / "summary.json").write_text(json.dumps({"settings": {"sample_rate": 8000}, "num_sources": 2}))
        return not failing & set(arguments)

    monkeypatch.setattr(sweep, "kerasep", pretend)
    arguments = ["--gin_file=a.gin", "--vary=WINDOW_MS=4,8", "--data=test.csv", f"--output_dir={tmp_path}"]
    assert sweep.main(arguments) == 1
    assert calls == ["train", "train", "evaluate", "evaluate", "evaluate"]
    failing.clear()
    assert sweep.main(arguments) == 0
    assert calls[5:] == ["train", "evaluate"]
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert [(row["name"], row["WINDOW_MS"], float(row["si_sdr_i"])) for row in rows] == [
        ("model", "4", 7),
        ("model", "8", 3),
        (sweep.ORACLE, "4", 4),
        (sweep.ORACLE, "8", 5),
    ]
    assert sweep.main([*arguments, "--max_steps=9"]) == 0
    assert calls[7:] == ["train", "evaluate"] * 2


@pytest.mark.slow
def test_the_benchmark_reports_how_far_the_two_differ(tmp_path, capsys):
    assert benchmark_sdr.main([f"--data={write_set(tmp_path, 1)}"]) == 0
    assert float(re.search(r"difference: (\S+) dB", capsys.readouterr().out)[1]) < 0.01


@pytest.mark.slow
def test_a_real_sweep_trains_and_scores_both_bases(tmp_path):
    tiny = ["TDCN.num_repeats=1", "TDCN.num_blocks=1", "Training.batch_size=2", "Training.seconds=0.1"]
    arguments = ["--gin_file=small/tdcn.gin", *(f"--gin_param={binding}" for binding in tiny), "--max_steps=1"]
    arguments += ["--vary=WINDOW_MS=10", "--variant=STFT", "--variant=learned=models/learned.gin"]
    assert sweep.main([*arguments, f"--data={write_set(tmp_path / 'data', 2)}", f"--output_dir={tmp_path}"]) == 0
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    scores = {row["name"]: float(row["si_sdr_i"]) for row in rows}
    assert scores[sweep.ORACLE] > max(scores["STFT"], scores["learned"])
    config = (tmp_path / "learned_WINDOW_MS=10" / "operative_config.gin").read_text()
    assert "WINDOW_MS = 10" in config
    assert "@LearnedBasis" in config

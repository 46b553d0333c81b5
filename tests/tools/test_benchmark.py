import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import kerasep
from tests.evaluation.sets import write_set
from tools.benchmark import __main__ as benchmark
from tools.benchmark import assignments, learning, results, ways

CLIPS = Path(kerasep.__file__).parent / "clips"


def test_runners_take_turns_and_the_warm_up_is_dropped():
    clock = iter(range(6))
    case = SimpleNamespace(ours={"ours": clock.__next__}, peers={"peer": clock.__next__})
    assert benchmark.time_in_turns(case, 2) == ({"ours": [3, 4]}, {"peer": [2, 5]})


def test_ratios_are_of_medians_and_against_the_faster_peer():
    ours, _, _ = results.summarize({"ours": [1, 2, 9]}, {"slow": [8, 8, 8], "fast": [1, 6, 7]}, 10, limit=20)
    assert (ours["seconds"], ours["speedup"], ours["share_of_limit"]) == (2, 3, 0.25)


def test_a_misspelt_case_is_explained(capsys):
    assert benchmark.main(["--cases=dprnn_train"]) == 1
    assert "Did you mean 'dprnn_training'" in capsys.readouterr().err


@pytest.mark.slow
def test_every_case_runs_on_networks_of_equal_size(tmp_path):
    command = [
        sys.executable,
        "-m",
        "tools.benchmark",
        "--toy",
        "--rounds=1",
        "--threads=1",
        f"--output_dir={tmp_path}",
    ]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    cases = json.loads((tmp_path / "benchmark.json").read_text())["cases"]
    assert tuple(cases) == benchmark.CASES
    for case in cases.values():
        assert all(row["seconds"] > 0 for row in case["runners"])
        if case["parameters"]:
            ours, theirs = case["parameters"].values()
            assert ours == pytest.approx(theirs, rel=0.02)
    assert 2e7 < cases["sepformer_inference"]["peak_memory"]["bytes"] < 5e8
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_a_race_keeps_the_runners_times_level_and_stops_each_at_the_goal_or_its_limit():
    order = []

    def runner(name, seconds):
        return learning.Runner(name, 6, lambda _: order.append(name) or seconds, None)

    runners = [runner("quick", 1), runner("slow", 2)]
    seen = [(each.name, each.seconds) for each in learning.race(runners, lambda each: each.steps, goal=5, period=2)]
    assert seen == [("slow", 2), ("quick", 2), ("slow", 4), ("quick", 4), ("slow", 6)]
    assert (order.count("quick"), order.count("slow")) == (5, 4)


TINY = ["TDCN.num_repeats=1", "TDCN.num_blocks=1", "Training.batch_size=2", "Training.seconds=0.2"]
TINY += ["Mixing.speeds=(1.0,)", "Training.optimizer=@Adam"]


def run_tool(name, *arguments, bindings=()):
    command = [sys.executable, "-m", f"tools.benchmark.{name}", f"--train_data={CLIPS / 'train'}", *arguments]
    command += [f"--gin_param={binding}" for binding in (*TINY, *bindings)]
    return subprocess.run(command, check=True, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.slow
def test_both_sides_of_the_learning_benchmark_train_and_are_scored():
    limits = ["--minutes=0.001", "--peer_minutes=0.001", "--threads=1", "--limit=1"]
    table = run_tool("learning", f"--valid_data={CLIPS / 'valid'}", *limits)
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    assert {row[0] for row in rows} == {"kerasep", "Asteroid, magnitudes"}
    assert all(int(row[2]) > 1 and -20 < float(row[3]) < 20 for row in rows)


@pytest.mark.slow
def test_a_step_is_timed_in_both_precisions_against_the_limit():
    table = run_tool("step", "small/tdcn.gin", "--rounds=1", bindings=["Training.xla=True"])
    exact, rounded = (line.strip("| ").split(" | ") for line in table.splitlines()[2:])
    assert (exact[0], exact[2], rounded[0]) == ("float32", "1.00", "mixed_bfloat16")
    assert 0 <= float(exact[3].removesuffix("%")) < 100


@pytest.mark.slow
def test_the_five_assignments_are_compared(tmp_path):
    arguments = [f"--data={write_set(tmp_path / 'data', 2)}", f"--output_dir={tmp_path}"]
    printed = run_tool("assignments", *arguments, bindings=["NUM_SOURCES=2", "Training.max_steps=3"])
    assert all(re.search(rf"^{method} +-?\d.* ± ", printed, re.MULTILINE) for method in assignments.METHODS)
    assert (tmp_path / "attention.png").read_bytes().startswith(b"\x89PNG")


def test_every_way_into_a_preset_is_timed(capsys):
    flags = ["--features=rttm", "--seconds=1", "--rounds=1", "--thread_seconds=5"]
    assert ways.main([f"--audio={CLIPS / 'train'}", *flags]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"^\| rttm \| 1 (\| [\d.]+ ){3}\|  \|  \|$", printed, re.MULTILINE)
    assert re.search(r"^\| A folder of clips, 5 s (\| [\d.]+ ){3}\|$", printed, re.MULTILINE)

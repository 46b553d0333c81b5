"""Scoring from Python, with a set and an analysis of the user's own."""

import base64
import io
import json
import sys

import numpy as np
import pytest
from matplotlib import image

import kerasep
from kerasep import evaluate, evaluation
from kerasep.evaluation import plots, track_pictures
from kerasep.evaluation.score_table import read_scores
from tests.evaluation.sets import Listed, bands, plain_si_sdr, write_set
from tests.runtime.doubles import BandSplitter

ANALYSIS = """
from kerasep.evaluation import Analysis, Section, Table

class Peaks(Analysis):
    def observe(self, index, trial, row):
        self.peak = abs(trial.example.mixture).max()
        return {"peak": self.peak, "undefined": float("nan")}

    def finish(self):
        return Section("<Peaks>", tables=[Table(["Of", "Peak"], [["last", self.peak]])], summary={"last": self.peak})
"""


def test_a_separator_is_scored_on_a_set_in_memory(tmp_path):
    separator, sources = kerasep.Separator(BandSplitter()), bands()
    summary = evaluation.evaluate(separator, Listed([sources]), tmp_path, metrics=[])
    outputs = separator.separate(sources.sum(0), separator.sample_rate)
    assert summary["si_sdr"] == pytest.approx(np.mean(list(map(plain_si_sdr, sources, outputs))), abs=1e-3)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["data"] == "Listed"


def test_an_analysis_in_the_users_module_is_named_on_the_command_line(tmp_path):
    (tmp_path / "my_peaks.py").write_text(ANALYSIS)
    flags = [f"--data={write_set(tmp_path / 'set', 1)}", f"--output_dir={tmp_path}", "--analyses=peaks"]
    assert evaluate.main(["--model=oracle-irm", f"--import_module={tmp_path / 'my_peaks.py'}", *flags]) == 0
    del sys.modules["my_peaks"]
    peak = pytest.approx(np.abs(bands().sum(0)).max(), abs=1e-5)
    assert json.loads((tmp_path / "summary.json").read_text())["analyses"] == {"peaks": {"last": peak}}
    assert read_scores(tmp_path / "scores.csv")[0]["peak"] == peak
    assert "&lt;Peaks&gt;" in (tmp_path / "report.html").read_text()


def test_a_burst_is_drawn_at_its_time_and_frequency_in_every_track():
    time = np.arange(16000) / 8000
    burst = np.sin(2 * np.pi * 3000 * time) * np.exp(-np.square((time - 0.5) / 0.02))
    left, bottom, width, height = track_pictures._FRAME
    for uri in track_pictures.spectrograms(np.stack([burst, 0.1 * burst])[..., None], 8000, start=7.0):
        light = image.imread(io.BytesIO(base64.b64decode(uri.partition(",")[2])), "jpeg").mean(-1)[::-1]
        rows, columns = light.shape
        inside = light[int(bottom * rows) + 4 : int((bottom + height) * rows) - 4]
        inside = inside[:, int(left * columns) + 4 : int((left + width) * columns) - 4]
        place = np.argwhere(inside > 0.9 * inside.max()).mean(0) + 4
        assert place / [height * rows, width * columns] == pytest.approx([3 / 4, 1 / 4], abs=0.01)


@pytest.mark.parametrize("series", [{"": [3.0]}, {"a": [1.0, 2.0, 2.1, 9.0], "b": [], "c": [-100.0, 2.0]}])
def test_a_histograms_bars_hold_every_score_and_do_not_touch(series, monkeypatch):
    bars, draw = [], plots.Axes.hist
    monkeypatch.setattr(
        plots.Axes, "hist", lambda axes, *args, **kwargs: (draw(axes, *args, **kwargs), bars.extend(axes.patches))
    )
    plots.histogram("", "", series)
    assert sum(bar.get_height() for bar in bars) == sum(map(len, series.values()))
    assert sum(bar.get_width() for bar in bars) < 0.9 * np.ptp([x for bar in bars for x in bar.get_bbox().intervalx])

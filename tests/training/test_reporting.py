import contextlib

import pytest

from kerasep.config import Training
from kerasep.metadata import Metadata, numbered_names
from kerasep.training.progress import Progress
from kerasep.training.reporting import Reporter


@pytest.mark.parametrize("earlier_steps", [0, 500], ids=["new", "resumed"])
def test_the_time_left_is_right_from_the_second_step(tmp_path, capsys, earlier_steps):
    progress = Progress(step=earlier_steps, seconds=7.0 * earlier_steps)
    settings = Training(max_steps=earlier_steps + 32)
    reporter = Reporter(tmp_path, Metadata(8000, 1, numbered_names(2)), settings, progress, is_chief=True)
    with contextlib.closing(reporter):
        for seconds in (0.0, 4.0):
            progress.step += 1
            progress.seconds += seconds
            reporter.step(progress, loss=-3.0)
    assert f"step {earlier_steps + 2}, loss -3, 0.25 steps/s, 02:00 left" in capsys.readouterr().err

import contextlib
import logging
import threading
import types

import numpy as np
import pytest

from kerasep import train
from kerasep.config import Training
from kerasep.data import Batches
from kerasep.errors import DataError
from kerasep.training import feed
from tests.training.runs import checkpoints, fails_with, flags, last_checkpoint


@pytest.mark.parametrize(("mixing_seconds", "said"), [(3.0, ["Waiting for data 75 % of the time"]), (0.05, [])])
def test_a_run_says_once_that_it_waits_for_data(mixing_seconds, said, monkeypatch, caplog):
    clock, wait = types.SimpleNamespace(now=0.0), feed.concurrent.futures.wait

    def waiting(*arguments):
        clock.now += mixing_seconds
        return wait(*arguments)

    monkeypatch.setattr(feed, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(feed.concurrent.futures, "wait", waiting)
    monkeypatch.setattr(logging.getLogger("kerasep"), "propagate", True)
    batches = types.SimpleNamespace(iterate=lambda start, *_: (number for number in range(start, 99)))
    devices = types.SimpleNamespace(has_gpu=False, worker=0, num_workers=1, place=lambda batch: batch)
    with contextlib.closing(feed.Feed(batches, 7, False, Training(), devices)) as fed:
        for number in range(7, 50):
            assert fed.take() == number
            clock.now += 1.0
    assert [message.partition(",")[0] for message in dict.fromkeys(caplog.messages)] == said
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("feed")]


def test_an_error_in_the_data_ends_the_run_as_itself_and_loses_no_step(tmp_path, monkeypatch, capsys):
    batch = Batches.batch

    def failing(self, number, *arguments, **options):
        if number == 3:
            raise DataError("the disk went away.")
        return batch(self, number, *arguments, **options)

    monkeypatch.setattr(Batches, "batch", failing)
    fails_with(capsys, flags(tmp_path), "the disk went away")
    assert checkpoints(tmp_path) == [3]


@pytest.mark.slow
def test_workers_give_the_weights_that_a_thread_does(tmp_path):
    for count in (0, 2):
        assert train.main(flags(tmp_path / str(count), f"Training.data_workers = {count}")) == 0
    for ours, theirs in zip(last_checkpoint(tmp_path / "0"), last_checkpoint(tmp_path / "2"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)

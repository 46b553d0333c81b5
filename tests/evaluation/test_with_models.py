"""The analyses that look inside real, if tiny and untrained, Keras models."""

import numpy as np
import pytest

from kerasep import load
from kerasep.errors import SettingError
from kerasep.evaluation.analyses import ANALYSES
from kerasep.evaluation.scoring import score
from kerasep.evaluation.systems import Model
from kerasep.evaluation.task import Task
from tests.evaluation.sets import Listed, bands
from tests.tiny import tiny_model

pytestmark = pytest.mark.slow


def task_of(model, inference="whole"):
    mixtures = Listed([bands(0), bands(1)], sample_rate=model.sample_rate, labels=[("low", "high")] * 2)
    return Task(Model("tiny", load(model), inference), mixtures, "bands")


def test_wavesplit_has_confusing_speakers_and_frames_but_no_masks():
    task = task_of(tiny_model("wavesplit"))
    found = score(task, ["failures", "stability"]).summary["analyses"]
    assert 0 <= found["failures"]["all"]["confusing_speakers"] <= 1
    assert 0 <= found["stability"]["frame_accuracy"] <= 1
    with pytest.raises(SettingError, match="attractor network"):
        ANALYSES["embeddings"](task)


def test_embeddings_that_know_the_bands_agree_with_the_oracle():
    model = tiny_model("attractor_cnn")
    task = task_of(model)
    run = task.system.run

    def with_perfect_embeddings(signature, **inputs):
        outputs = run(signature, **inputs)
        if signature == "embed":
            _, bins, size = outputs["embeddings"].shape
            high = np.linspace(0, model.sample_rate / 2, bins) > 1000
            outputs["embeddings"] = 0 * outputs["embeddings"] + np.eye(size, dtype=np.float32)[1 - high]
            outputs["centroids"] = np.eye(size, dtype=np.float32)[:2]
        return outputs

    task.system.run = with_perfect_embeddings
    found = score(task, ["embeddings", "stability"]).summary["analyses"]
    assert found["embeddings"]["agreement"] > 0.97
    assert found["stability"]["frame_accuracy"] is None


def test_a_causal_model_scores_the_same_through_its_stream():
    model = tiny_model("causal_tdcn")
    whole, stream = (score(task_of(model, inference)).summary["si_sdr"] for inference in ("whole", "stream"))
    assert stream == pytest.approx(whole, abs=0.01)

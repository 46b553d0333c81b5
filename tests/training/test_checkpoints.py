import keras
import numpy as np
import pytest

from kerasep import layers, losses, models
from kerasep.errors import TrainingError
from kerasep.training.named_state import build_and_name
from kerasep.training.progress import Progress
from kerasep.training.run_folder import RunFolder


class TwoLayers(layers.Masker):
    def __init__(self, order):
        super().__init__()
        for name in order:
            setattr(self, name, keras.layers.Dense(4))

    def hidden(self, features):
        return self.second(self.first(features))


def compiled(order=("first", "second"), optimizer="adam"):
    model = models.MaskingModel(layers.LearnedBasis(4, 4), TwoLayers(order))
    model.compile(optimizer, losses.PIT("snr", "attention"))
    return model, build_and_name(model)


def state_of(model, layer):
    index = [id(weight) for weight in model.trainable_variables].index(id(layer.kernel))
    return [
        each.numpy() for each in (layer.kernel, model.optimizer._momentums[index], model.optimizer._velocities[index])
    ]


@pytest.fixture
def saved(tmp_path):
    (model, variables), folder = compiled(), RunFolder(tmp_path, is_chief=True)
    for number, variable in enumerate(variables.values()):
        variable.assign(np.full(variable.shape, number))
    with folder.claimed():
        folder.save_checkpoint(variables, Progress(step=3))
    return model, folder


def test_layers_that_are_made_in_another_order_get_their_own_weights_and_slots(saved):
    model, folder = saved
    reordered, variables = compiled(("second", "first"))
    assert folder.restore(variables).step == 3
    for name in ("first", "second"):
        np.testing.assert_array_equal(*(state_of(each, getattr(each.masker, name)) for each in (model, reordered)))
    assert {"loss/step", "optimizer/iteration", "optimizer/momentum/model/masker/first/bias"} <= variables.keys()
    assert [name for name in variables if "#" in name] == []


def test_what_does_not_fit_is_named(saved):
    with pytest.raises(TrainingError, match=r"step-000000003\.npz.*this run has no optimizer/momentum/"):
        saved[1].restore(compiled(optimizer="rmsprop")[1])

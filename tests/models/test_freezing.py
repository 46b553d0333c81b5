import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from kerasep import layers, models, train
from kerasep.models.weights import named_weights, rebuilt, walk
from tests.tiny import tiny_gin, tiny_model
from tests.training.runs import ADAM, QUICK


def trained_parts(model):
    return {name.split("/")[0] for name, weight in named_weights(model).items() if weight.trainable}


@pytest.mark.parametrize(
    ("system", "binding", "left"),
    [
        ("tdcn", "TDCN", {"basis"}),
        ("tdcn", "LearnedBasis", {"masker"}),
        ("tdcn", "MaskingModel", set()),
        ("dprnn", "DPRNN", {"basis"}),
        ("itdcnpp", "TDCN", {"basis"}),
        ("multiband", "MultiBand", {"basis"}),
        ("attractor_blstm", "BLSTM", {"basis"}),
    ],
)
def test_a_binding_freezes_all_that_a_layer_builds(system, binding, left):
    assert trained_parts(tiny_model(system, "learned", [f"{binding}.trainable = False"])) == left


@settings(max_examples=8, phases=[Phase.generate])
@given(st.lists(st.tuples(st.integers(0, 1000), st.booleans()), max_size=4), st.booleans())
def test_any_freezing_and_thawing_by_hand_goes_through_the_config(changes, masker_trains):
    model = models.MaskingModel(layers.LearnedBasis(4, 4), layers.TDCN(1, 1, 2, 2, 0), iterations=2)
    model.masker.trainable = masker_trains
    parts = [part for _, part, _ in walk(model)]
    for place, trainable in changes:
        parts[place % len(parts)].trainable = trainable
    assert [weight.trainable for weight in rebuilt(model).weights] == [weight.trainable for weight in model.weights]


def test_fine_tuning_leaves_what_was_frozen(tmp_path):
    model = models.MaskingModel(layers.STFTBasis(32), layers.TDCN(1, 1, 4, 4, 0))
    model.masker.trainable = False
    model.masker.head.trainable = True
    model.save(tmp_path / "frozen.keras")
    flags = [f"--init_from={tmp_path / 'frozen.keras'}", f"--model_dir={tmp_path / 'run'}", "--max_steps=2"]
    assert train.main([*flags, *(f"--gin_param={binding}" for binding in (*QUICK, *ADAM))]) == 0
    before, after = named_weights(model), named_weights(models.load(tmp_path / "run"))
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"masker/head/kernel", "masker/head/bias"}


def test_a_run_with_nothing_to_train_is_refused(tmp_path, capsys):
    (file,), bindings = tiny_gin("tdcn")
    bindings = [f"--gin_param={binding}" for binding in (*bindings, "TDCN.trainable = False")]
    assert train.main([f"--gin_file={file}", *bindings, f"--model_dir={tmp_path}"]) == 1
    assert "frozen" in capsys.readouterr().err

"""The LSTM as TFLite runs it."""

import pytest
from ai_edge_litert.interpreter import Interpreter

from kerasep import layers, models
from kerasep.conversion import tflite
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan
from tests.signals import agreement_db, noise

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("fixed", "frames"), [(False, (2, 5, 6, 100, 101, 437, 7)), (True, (10,)), (True, (213,))])
def test_any_number_of_steps_and_no_loop_inside_another(fixed, frames):
    model = models.MaskingModel(layers.LearnedBasis(4, 2, 2), layers.BLSTM(1, 3))
    content = tflite.convert(Plan.of(model, samples=2 * frames[0] if fixed else None))
    run = Interpreter(model_content=content).get_signature_runner()
    for count in frames:
        mixture = noise(1, 2 * count)
        assert agreement_db(model(mixture), run(mixture=mixture)["sources"]) > 80
    file = Flatbuffer(content)
    main, *others = ({file.name_of(operator) for operator in graph.operators} for graph in file.model.subgraphs)
    assert "WHILE" in main
    assert ["WHILE" in names for names in others] == [False] * 4

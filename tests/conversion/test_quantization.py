import flatbuffers
import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from hypothesis import given
from hypothesis import strategies as st

from kerasep import data, layers, models
from kerasep.conversion import calibration, flatbuffer, probes, profiling, quantization, tflite
from kerasep.conversion.exporter import export
from kerasep.conversion.flatbuffer import Flatbuffer
from kerasep.conversion.plan import Plan
from kerasep.conversion.request import ExportRequest
from tests.tiny import tiny_model


@pytest.fixture(scope="module")
def plan():
    masker = layers.TDCN(1, 2, bottleneck_size=128, hidden_size=512, skip_size=0, causal=True)
    return Plan.of(models.MaskingModel(layers.STFTBasis(64), masker, sample_rate=8000), streaming=True)


@pytest.fixture(scope="module")
def float32(plan):
    return tflite.convert(plan)


def quantized(float32, plan, mode):
    file = Flatbuffer(float32)
    if mode == "float16":
        quantization.to_float16(file)
    else:
        mixtures = [probes.voices(plan.metadata, samples) for samples in (3000, 5000)]
        quantization.to_int8(file, calibration.activation_ranges(float32, plan, mixtures) if mode == "int8" else None)
    return file.to_bytes()


def run(content, mixture):
    return Interpreter(model_content=content).get_signature_runner("serving_default")(mixture=mixture[None])["sources"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "share", "error"), [("float16", 0.55, 0.003), ("dynamic", 0.36, 0.03), ("int8", 0.36, 0.1)]
)
def test_files_shrink_and_stay_close_at_any_level(plan, float32, mode, share, error):
    content = quantized(float32, plan, mode)
    assert len(content) < share * len(float32)
    for gain in (1.0, 1e-5):
        mixture = gain * probes.voices(plan.metadata, 4000)
        expected = run(float32, mixture)
        assert 0 < np.linalg.norm(run(content, mixture) - expected) < error * np.linalg.norm(expected)
    assert not run(content, np.zeros(4000, np.float32)).any()
    assert not {"FULLY_CONNECTED", "QUANTIZE", "DEQUANTIZE"} & set(profiling.coverage(content).left)


@pytest.mark.slow
def test_int8_covers_the_masker_in_every_signature_and_spares_the_basis(plan, float32):
    file = Flatbuffer(quantized(float32, plan, "int8"))
    for number in file.signature_graphs().values():
        graph = file.model.subgraphs[number]
        products = [op for op in graph.operators if file.name_of(op) in ("FULLY_CONNECTED", "CONV_2D")]
        takes_int8 = [graph.tensors[product.inputs[0]].name.endswith(b":int8") for product in products]
        assert takes_int8 == [False, *[True] * 6, False]


@pytest.mark.slow
def test_sharing_equal_arrays_shrinks_a_file_and_changes_nothing_in_it(plan, float32, monkeypatch):
    shared = quantized(float32, plan, "dynamic")
    monkeypatch.setattr(flatbuffer, "_SharingBuilder", flatbuffers.Builder)
    plain = Flatbuffer(shared).to_bytes()
    assert len(shared) < 0.95 * len(plain)
    assert plain == quantized(float32, plan, "dynamic")


@pytest.mark.slow
def test_exact_narrowing_leaves_other_weights_alone(float32):
    file = Flatbuffer(float32)
    quantization.to_exact_int8(file)
    quantization.to_float16(file, only_exact=True)
    assert file.to_bytes() == Flatbuffer(float32).to_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("system", ["wavesplit", "dprnn", "attractor_cnn"])
def test_clustering_and_recurrent_models_calibrate(system, tmp_path):
    model = tiny_model(system)
    clips = data.examples(
        models.__path__[0] + "/../clips/valid", sample_rate=model.sample_rate, num_sources=2, channels=1, count=2
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantization, "SMALLEST", 16)
        summary = export(model, ExportRequest(tmp_path / "model.tflite", "int8"), clips)
    file = Flatbuffer(summary.path.read_bytes())
    assert "QUANTIZE" in {file.name_of(operator) for _, operator in file.operators()}
    assert summary.agreement_db > 6


@given(st.integers(0, 2**32 - 1), st.floats(-12, 3))
def test_each_channel_of_int8_weights_is_within_half_a_step(seed, exponent):
    weights = np.random.default_rng(seed).standard_normal((5, 40), np.float32) * np.float32(10**exponent)
    weights[3] = 0
    steps, parameters = quantization._quantized_weights(weights)
    assert (parameters.scale > 0).all()
    assert (np.abs(steps * parameters.scale[:, None] - weights) <= 0.5001 * parameters.scale[:, None]).all()


@pytest.mark.parametrize("value", [np.full((64, 64), 1e-8), np.full((64, 64), 1e5), np.ones(4096), np.ones((8, 8))])
def test_what_float16_would_spoil_or_not_shrink_is_kept(value):
    assert not quantization.fits_float16(value)


@pytest.mark.slow
def test_speech2_at_a_fixed_length_is_wholly_on_xnnpack_and_a_third_the_size_in_eight_bits():
    plan = Plan.of(models.from_preset("speech2"), samples=16000)
    float32 = tflite.convert(plan)
    dynamic = quantized(float32, plan, "dynamic")
    assert len(dynamic) <= len(float32) / 3
    for coverage in map(profiling.coverage, (float32, dynamic)):
        assert (coverage.partitions, coverage.left) == (1, {})

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import kerasep
from kerasep import layers, losses, models
from kerasep.conversion.exporter import export
from kerasep.conversion.forms import FORMS
from kerasep.conversion.request import ExportRequest
from kerasep.errors import SettingError
from kerasep.layers import forms
from kerasep.layers.blocks.band_blocks import BandMerge, BandSplit, GridBlock
from kerasep.layers.blocks.clip_memory import ClipMemory, FadingMemory
from tests.signals import agreement_db, noise, tones

TINY = [
    "ComplexSTFTBasis.window_length = 64",
    "BandTDCN.bands = ((2, 4), (5, 5))",
    *(f"BandTDCN.{name} = 8" for name in ("band_size", "band_hidden_size", "bottleneck_size", "hidden_size")),
    "BandTDCN.num_repeats = 2",
    "BandTDCN.num_blocks = 1",
]
CAUSAL = ["BandTDCN.causal = True", "ComplexSTFTBasis.future_frames = 0", "MaskingModel.remove_offset = False"]
FADING = [*CAUSAL, "BandTDCN.memory_frames = 40"]


def tiny(*bindings):
    return models.from_gin("small/band_tdcn.gin", [*TINY, *bindings])


def unit(x):
    return x / np.sqrt(np.mean(x**2, -1, keepdims=True) + 1e-5)


def through(projection, x):
    return x @ projection.kernel.numpy() + (projection.bias.numpy() if projection.use_bias else 0)


def test_a_band_reads_and_writes_only_its_own_bins():
    bands, x = ((2, 2), (3, 2)), np.zeros((2, 1, 3, 10), "float32")
    x[1, 0, 2, 5] = 1
    grid = BandSplit(bands, 4)(x.reshape(2, 1, 30)).numpy()
    assert np.flatnonzero(np.ptp(grid, axis=0).any(-1)).tolist() == [2]
    merged = BandMerge(bands, 2)(grid.reshape(2, 1, 16)).numpy()
    assert np.flatnonzero(np.ptp(merged, axis=0)).tolist() == [4, 5, 6, 14, 15, 16]


@pytest.mark.parametrize(("axis", "dilation", "causal"), [(1, 1, 0), (1, 4, 0), (2, 1, 0), (1, 2, 1)])
def test_a_grid_block_is_a_gated_convolution_in_both_its_forms(axis, dilation, causal):
    block, x = GridBlock(5, axis, dilation, bool(causal)), noise(2, 9, 6, 4)
    actual = block(x)
    steps = dilation * np.eye(4)[axis]
    taps = np.concatenate([scipy.ndimage.shift(unit(x), (way + causal) * steps, order=0) for way in (1, 0, -1)], -1)
    value, gate = np.split(through(block.widen, taps), 2, -1)
    expected = x + through(block.residual, value * np.maximum(gate, 0))
    assert agreement_db(expected, actual) > 100
    with forms.using(FORMS):
        assert agreement_db(expected, block(x)) > 100


def test_the_memory_is_attention_between_all_frames():
    memory, x = ClipMemory(2), noise(1, 7, 6)
    actual, normed = memory(x)[0], unit(x[0])
    queries, keys, values = (np.split(through(p, normed), 2, -1) for p in (memory.query, memory.key, memory.value))
    gates = scipy.special.expit(through(memory.gate, normed)).T
    heads = [unit((q @ unit(k).T * g / g.sum()) @ v) for q, k, v, g in zip(queries, keys, values, gates, strict=True)]
    assert agreement_db(x[0] + through(memory.residual, np.concatenate(heads, -1)), actual) > 80
    assert agreement_db(actual, memory(np.tile(x, (1, 50, 1)))[0, :7]) > 80


@pytest.mark.parametrize("frames", [1, 64, 200])
def test_the_fading_memory_is_attention_to_past_frames_by_their_age(frames):
    memory, x = FadingMemory(2, 50), noise(2, frames, 6)
    actual, normed = memory(x)[1], unit(x[1])
    queries, keys, values = (np.split(through(p, normed), 2, -1) for p in (memory.query, memory.key, memory.value))
    gates = scipy.special.expit(through(memory.gate, normed)).T
    fading = np.tril(np.exp(-np.subtract.outer(np.arange(frames), np.arange(frames)) / 50))
    heads = [unit((q @ unit(k).T * g * fading) @ v) for q, k, v, g in zip(queries, keys, values, gates, strict=True)]
    assert agreement_db(x[1] + through(memory.residual, np.concatenate(heads, -1)), actual) > 80


@pytest.mark.parametrize("setting", [{"memory_frames": 9}, {"memory_frames": 0, "causal": True}], ids=str)
def test_only_a_causal_memory_fades(setting):
    with pytest.raises(SettingError, match="memory_frames"):
        layers.BandTDCN(**setting)


@pytest.mark.parametrize("setting", [{"memory_heads": 0}, {"causal": True}], ids=str)
def test_without_the_memory_it_reaches_no_further_than_it_says(setting):
    masker, x = layers.BandTDCN(2, ((2, 4),), 16, 16, 4, 2, 16, 32, **setting), tf.constant(noise(1, 80, 8))
    with tf.GradientTape() as tape:
        tape.watch(x)
        masks = masker(x)[:, :, 50]
    reached = np.flatnonzero(tape.gradient(masks, x).numpy().any(axis=(0, 2)))
    assert (50 - reached[0], reached[-1] - 50) == masker.context()


def test_bands_that_do_not_fit_the_basis_are_named():
    with pytest.raises(SettingError, match="bands add up to 12 bins"):
        tiny("BandTDCN.bands = ((3, 4),)")


@pytest.mark.parametrize("bindings", [CAUSAL, FADING], ids=["plain", "memory"])
def test_a_causal_one_streams_what_it_gives_offline(bindings):
    model, mixture = tiny(*bindings), noise(3000)
    stream = kerasep.load(model).stream()
    assert agreement_db(model(mixture[None])[0], np.concatenate([stream.push(mixture), stream.flush()], 1)) > 80


def test_an_offset_changes_nothing():
    model, mixture = tiny(), noise(1, 900)
    assert agreement_db(model(mixture), model(mixture + 3 * mixture.std())) > 70


@pytest.mark.slow
@pytest.mark.parametrize("bindings", [[], ["BandTDCN.bands = None"], FADING], ids=["grid", "full-band", "fading"])
def test_it_learns_reopens_and_runs_on_xnnpack(bindings, tmp_path):
    model, (inputs, sources) = tiny(*bindings), tones(2, 800, 1)
    model.compile("adam", losses.PIT("snr"))
    history = [model.train_on_batch(inputs, sources, return_dict=True)["loss"] for _ in range(30)]
    assert history[-1] < history[0] - 0.5
    model.save(tmp_path / "model.keras")
    summary = export(models.load(tmp_path / "model.keras"), ExportRequest(tmp_path / "model.tflite"))
    left = set(summary.coverage["serving_default"].left)
    assert not {"FULLY_CONNECTED", "CONV_2D", "DEPTHWISE_CONV_2D", "SPLIT", "SPLIT_V"} & left
    run = Interpreter(str(summary.path)).get_signature_runner("serving_default")
    for mixture in (noise(1, 5432), noise(1, 77)):
        assert agreement_db(model(mixture), run(mixture=mixture)["sources"]) > 60
    assert not run(mixture=np.zeros((1, 500), "float32"))["sources"].round(20).any()


@pytest.mark.slow
@pytest.mark.parametrize("block_length", [16, 160])
def test_an_exported_stream_carries_the_fading_memory(block_length, tmp_path):
    model, mixture = tiny(*FADING), noise(5000)
    export(model, ExportRequest(tmp_path / "live.tflite", streaming=True, block_length=block_length))
    stream = kerasep.load(tmp_path / "live.tflite").stream()
    assert agreement_db(model(mixture[None])[0], np.concatenate([stream.push(mixture), stream.flush()], 1)) > 60

"""Imports give what the peers' own code gives. `tools.benchmark.imports` does this at every published size."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kerasep
from kerasep import models
from kerasep.layers.signals import level
from tests.importing.small_networks import KINDS, conv_tasnet, dprnn, sepformer
from tests.signals import agreement_db
from tools.benchmark import imports, networks
from tools.benchmark.imports import agreement_up_to_gain, speech

pytestmark = pytest.mark.slow

VARIANTS = {
    "conv_tasnet_published": networks.PUBLISHED["conv_tasnet_16k"],
    "conv_tasnet_denoiser": conv_tasnet(n_src=1, skip_chan=0, mask_act="tanh", encoder_activation="relu"),
    "conv_tasnet_three": conv_tasnet(n_src=3, mask_act="softmax", norm_type="fgLN", conv_kernel_size=5),
    "conv_tasnet_causal": conv_tasnet(causal=True, mask_act="linear"),
    "conv_tasnet_cumulative": conv_tasnet(causal=True, norm_type="cgLN", kernel_size=20, stride=8),
    "conv_tasnet_batch_norm": conv_tasnet(norm_type="bN", skip_chan=None, kernel_size=8, stride=8),
    "dprnn_one_way": dprnn(bidirectional=False, norm_type="cLN", n_src=1, n_repeats=2),
    "dprnn_softmax": dprnn(mask_act="softmax", norm_type="fgLN", n_src=3, kernel_size=2, stride=1),
    "dprnn_batch_norm": dprnn(norm_type="bN", mask_act="relu"),
    "sepformer_three": sepformer(num_spks=3, blocks=2, norm="gln"),
    "sepformer_denoiser": sepformer(num_spks=1, norm="cln", kernel_size=6),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_setting(peers, name, tmp_path):
    theirs = imports.published(peers, VARIANTS[name], tmp_path)
    model = models.from_checkpoint(tmp_path)
    for mixture in (speech(1003), 10 * speech(400)):
        assert agreement_up_to_gain(theirs(mixture), model(mixture[None]).numpy()[0]) > 80


@pytest.mark.parametrize("kind", KINDS)
def test_keras_and_bare_litert_at_lengths_around_a_frame_and_a_chunk(peers, kind, tmp_path):
    theirs = imports.published(peers, KINDS[kind], tmp_path)
    runners = imports.runners(models.from_checkpoint(tmp_path))
    for samples in (24, 63, 64, 71, 119, 120, 128, 176, 6007, 777):
        expected = theirs(mixture := speech(samples))
        for separate in runners.values():
            assert agreement_up_to_gain(expected, separate(mixture)) > 80, samples


def test_outputs_come_at_their_level_in_the_mixture_however_quiet_or_loud(peers, tmp_path):
    theirs, mixture = imports.published(peers, KINDS["conv_tasnet"], tmp_path), speech(2000)
    model = models.from_checkpoint(tmp_path)
    sources = model(mixture[None]).numpy()[0]
    fitted = level.restore_levels(theirs(mixture)[None, ..., None], mixture[None, :, None])
    assert agreement_db(fitted[0, ..., 0], sources) > 80
    for gain in (1e-8, 1e20):
        assert agreement_db(sources, model(np.float32(gain) * mixture[None])[0] / gain) > 25
    assert not model(np.zeros((1, 5))).numpy().any()


def test_a_trained_model_gets_its_score_back():
    clips = kerasep.__path__[0] + "/clips"
    arguments = ["--networks=", f"--train_data={clips}/train", f"--valid_data={clips}/valid"]
    done = subprocess.run(
        [sys.executable, "-m", "tools.benchmark.imports", *arguments, "--minutes=0.01", "--limit=2"],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        text=True,
    )
    scores = [float(score) for score in re.findall(r"(-?[\d.]+) dB", done.stdout)]
    assert (done.returncode, len(scores)) == (0, 3)
    assert np.ptp(scores) < 0.01

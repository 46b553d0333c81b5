"""Old and odd files are read, and unsafe or unsupported ones are refused by name."""

import os
import pickle

import numpy as np
import pytest

from kerasep import importing
from kerasep.errors import ModelError
from kerasep.importing.cards import Card
from tests.importing.small_networks import conv_tasnet
from tools.benchmark import imports

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow

CARD = """---
tags:
- asteroid
license: cc-by-sa-4.0
---
```yaml
data:
    sample_rate: 16000
```

License notice:

This work is a derivative
of a corpus.
"""


def rewrite(path, change, **options):
    stored = torch.load(path, weights_only=False)
    change(stored)
    torch.save(stored, path, **options)
    return path


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.fixture
def tasnet(checkpoints):
    return checkpoints / "conv_tasnet" / "pytorch_model.bin"


@pytest.fixture
def hyperparams(checkpoints):
    return checkpoints / "sepformer" / "hyperparams.yaml"


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("kind", ["conv_tasnet", "dprnn"])
def test_a_file_from_asteroid_0_3(checkpoints, kind):
    def as_in_2020(stored):
        for name in ("sample_rate", "encoder_activation", "causal", "use_mulcat"):
            stored["model_args"].pop(name, None)
        del stored["infos"]["training_config"]
        stored["infos"]["final_metrics"] = {"si_sdr": np.float64(16.2), "count": np.int64(3)}

    path = checkpoints / kind / "pytorch_model.bin"
    expected = importing.read(path)
    rewrite(path, as_in_2020, _use_new_zipfile_serialization=False)
    path.write_bytes(path.read_bytes().replace(b"numpy._core.", b"numpy.core."))
    with pytest.raises(ModelError, match="Give --sample_rate"):
        importing.read(path)
    found = importing.read(path, sample_rate=8000)
    assert (found.basis_arguments, found.masker_arguments) == (expected.basis_arguments, expected.masker_arguments)
    np.testing.assert_equal(found.weights, expected.weights)


def test_the_training_datas_rate_overrides_only_asteroids_default(tasnet):
    def rate(own, of_data, **options):
        rewrite(tasnet, lambda stored: stored["model_args"].update(sample_rate=own))
        rewrite(tasnet, lambda stored: stored["infos"].update(training_config={"data": {"sample_rate": of_data}}))
        return importing.read(tasnet, **options).sample_rate

    assert [rate(8000.0, 8000), rate(8000, 16000), rate(None, np.int64(44100))] == [8000, 16000, 44100]
    assert [rate(16000, 8000), rate(8000, 8000, sample_rate=11025)] == [16000, 11025]
    assert [rate(16000, None), rate(8000, None, sample_rate=16000)] == [16000, 16000]
    with pytest.raises(ModelError, match="Give --sample_rate"):
        rate(8000, None)
    (tasnet.parent / "README.md").write_text(CARD)
    assert rate(8000, None) == 16000


def test_the_origin_and_the_terms_are_recorded(tasnet):
    assert importing.read(tasnet).provenance.keys() == {"source", "sha256", "network"}

    def publish(stored):
        stored["licenses"] = [{"title": "WHAM!", "license": "CC BY-NC 4.0"}]
        stored["infos"]["license_note"] = '"It" is licensed under <a href="x">CC BY-SA 3.0</a> by\x1b someone.'

    provenance = importing.read(rewrite(tasnet, publish)).provenance
    assert (provenance["source"], provenance["license"]) == ("conv_tasnet/pytorch_model.bin", "CC BY-SA 3.0")
    assert provenance["data_licenses"] == "WHAM!: CC BY-NC 4.0"
    assert provenance["notice"] == '"It" is licensed under CC BY-SA 3.0 by someone.'
    (tasnet.parent / "README.md").write_text(CARD)
    provenance = importing.read(tasnet).provenance
    assert (provenance["license"], provenance["notice"]) == ("cc-by-sa-4.0", "This work is a derivative of a corpus.")


@pytest.mark.parametrize(
    ("text", "license"),
    [
        ('---\r\nlicense: "apache-2.0"\r\n---\r\n', "apache-2.0"),
        ("---\nlicense:\n- mit\n---\n", "mit"),
        ("---\nlicense: [mit]\n---\n", "mit"),
        ("---\nlicense:\ntags: [a]\n---\n", None),
        ("# My project\nlicense: mit\nsample_rate: 16000\n", None),
    ],
)
def test_cards(text, license, tmp_path):
    (tmp_path / "README.md").write_bytes(text.encode())
    assert Card.read(tmp_path / "README.md") == Card({"license": license} if license else {})


def test_sources_are_named_when_the_file_says_what_they_are(peers, tasnet):
    assert importing.read(tasnet).source_names == ("source1", "source2")
    rewrite(tasnet, lambda stored: stored.update(dataset="DAMP-VSEP", task="enh_both"))
    assert importing.read(tasnet).source_names == ("vocals", "accompaniment")
    imports.published(peers, conv_tasnet(n_src=1), tasnet.parent)
    assert importing.read(rewrite(tasnet, lambda stored: stored.update(task="enh_single"))).source_names == ("speech",)


def test_any_file_of_a_speechbrain_model_and_any_precision_will_do(hyperparams):
    expected = importing.read(hyperparams.parent).weights
    masknet = hyperparams.with_name("masknet.ckpt")
    rewrite(masknet, lambda state: state.update({name: tensor.bfloat16() for name, tensor in state.items()}))
    for source in (hyperparams, masknet):
        for name, value in importing.read(source).weights.items():
            np.testing.assert_allclose(value, expected[name], rtol=0.01)


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("name", ["conv_tasnet/pytorch_model.bin", "sepformer/decoder.ckpt"])
def test_a_file_that_would_run_code_is_refused(checkpoints, name, zipped, tmp_path):
    trap = MakesAFolder(tmp_path / "made")
    path = rewrite(checkpoints / name, lambda stored: stored.update(x=trap), _use_new_zipfile_serialization=zipped)
    with pytest.raises(ModelError, match=rf"{path.name}: is refused: reading it would run \w+.mkdir"):
        importing.read(path)
    assert not trap.path.exists()


def test_yaml_is_never_evaluated(hyperparams, tmp_path):
    call = f"!apply:os.mkdir [{tmp_path / 'made'}]"
    replace_text(hyperparams, "sample_rate", f"a: {call}\nb: !!python/object/{call[1:]}\nsample_rate")
    assert importing.read(hyperparams).sample_rate == 8000
    replace_text(hyperparams, "!ref <chunk>", "!ref <a>")
    with pytest.raises(ModelError, match=r"line 1: is refused: the network depends on '!apply:os.mkdir'"):
        importing.read(hyperparams)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is damaged"),
        (b"RIFF\0\0\0\0WAVE", "is damaged"),
        (b"version https://git-lfs.example/spec/v1\n", "Git LFS pointer"),
        (pickle.dumps([1, 2], protocol=2), "is damaged"),
        (None, "is damaged"),
    ],
    ids=["empty", "audio", "pointer", "pickle", "cut"],
)
def test_what_is_no_checkpoint(tasnet, content, message):
    tasnet.write_bytes(tasnet.read_bytes()[:9000] if content is None else content)
    with pytest.raises(ModelError, match=f"pytorch_model.bin: .*{message}") as caught:
        importing.read(tasnet)
    assert "weights_only" not in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "setting", "message"),
    [
        ("conv_tasnet", {"fb_name": "STFTFB"}, "fb_name='STFTFB' is not supported"),
        ("conv_tasnet", {"mask_act": "gelu"}, "mask_act='gelu' is not supported"),
        ("conv_tasnet", {"encoder_activation": "prelu"}, "encoder_activation='prelu'"),
        ("conv_tasnet", {"norm_type": ["gLN"]}, r"norm_type=\['gLN'\]"),
        ("conv_tasnet", {"out_chan": 64}, "out_chan=64"),
        ("conv_tasnet", {"n_src": None}, "n_src=None"),
        ("conv_tasnet", {"n_blocks": 10**9}, "n_blocks=1000000000"),
        ("conv_tasnet", {"padding": 4}, "does not know: 'padding'"),
        ("conv_tasnet", {"hid_chan": 60000}, r"has the shape \(40, 32, 1\), and its settings call for \(60000"),
        ("conv_tasnet", {"n_repeats": 3}, "has no tensor 'masker.TCN.4"),
        ("conv_tasnet", {"n_repeats": 1}, "no place for: 'masker.TCN.2.* and 25 more"),
        ("dprnn", {"rnn_type": "GRU"}, "rnn_type='GRU'"),
        ("dprnn", {"num_layers": 2}, "num_layers=2"),
        ("dprnn", {"use_mulcat": True}, "use_mulcat=True"),
        ("dprnn", {"hop_size": 3}, "hop_size=3"),
        ("dprnn", {"chunk_size": 15}, "chunk_size=15"),
    ],
)
def test_asteroids_settings_are_followed_or_named(checkpoints, kind, setting, message):
    path = rewrite(checkpoints / kind / "pytorch_model.bin", lambda stored: stored["model_args"].update(setting))
    with pytest.raises(ModelError, match=message):
        importing.read(path)


def test_other_classes_bare_weights_and_the_old_cumulative_norm_are_named(tasnet):
    rewrite(tasnet, lambda stored: stored["model_args"].update(norm_type="cgLN"))
    for change, message in (
        (lambda stored: stored["infos"]["software_versions"].update(asteroid_version="0.5.1"), "cgLN.* 0.5.1"),
        (lambda stored: stored.update(model_name="DPTNet"), "'DPTNet' is not supported"),
        (lambda stored: stored.pop("model_args"), r"no model_args.*serialize\(\)"),
    ):
        with pytest.raises(ModelError, match=message):
            importing.read(rewrite(tasnet, change))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("conv2d.bias", lambda tensor: tensor * np.nan, "holds NaN"),
        ("conv2d.bias", lambda tensor: tensor.long(), "holds torch.int64"),
        ("conv2d.bias", lambda tensor: tensor.to_sparse(), "not an ordinary dense tensor"),
        ("conv2d.bias", lambda tensor: torch.ones(1).expand(tensor.shape), "more values than the file holds"),
        ("conv2d.bias", lambda tensor: "text", "not a dictionary of tensors"),
        ("dual_mdl.0.inter_mdl.pos_enc.pe", lambda tensor: tensor + 0.1, "not the sinusoidal encoding"),
    ],
)
def test_a_spoilt_tensor_is_named(hyperparams, name, spoil, message):
    rewrite(hyperparams.with_name("masknet.ckpt"), lambda state: state.update({name: spoil(state[name])}))
    with pytest.raises(ModelError, match=f"masknet.ckpt: .*{message}"):
        importing.read(hyperparams)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("norm_before: True", "norm_before: False", "norm_before=False is not supported"),
        ("dropout: 0", "activation: gelu", "activation='gelu'"),
        ("dropout: 0", "causal: True", "does not know: 'causal'"),
        ("    linear_layer_after_inter_intra: False\n", "", "linear_layer_after_inter_intra=True"),
        ("    bias: False\n", "", "bias=True"),
        ("SBTransformerBlock", "SBRNNBlock", "intra_model, .*SBRNNBlock, is not supported"),
        ("dual_path.Dual_Path_Model", "resepformer.ResourceEfficientSeparator", "ResourceEfficientSeparator"),
        ("nhead: !ref <heads>", "nhead: 4", "differ in nhead"),
        ("heads: 2", "heads: 5", "multiple of nhead"),
        ("chunk: 14", "chunk: !ref <MaskNet[K]>", "refers to itself"),
        ("chunk: 14", "chunk: !ref <nothing>", "line 11: refers to 'nothing'"),
        ("chunk: 14", "chunk: !ref 9 ** 9 ** <width>", "more than arithmetic"),
        ("chunk: 14", "chunk: [14", "line 12: is not YAML"),
        ("sample_rate: 8000", "", "Give --sample_rate"),
    ],
)
def test_speechbrains_settings_are_followed_or_named(hyperparams, old, new, message):
    replace_text(hyperparams, old, new)
    with pytest.raises(ModelError, match=f"hyperparams.yaml.*{message}"):
        importing.read(hyperparams)


def test_missing_files_are_named(hyperparams, tmp_path):
    hyperparams.with_name("decoder.ckpt").unlink()
    for source, message in (
        (hyperparams, "has no decoder.ckpt"),
        (tmp_path, "holds none of hyperparams.yaml"),
        ("models/absent.bin", "no such file or folder"),
    ):
        with pytest.raises(ModelError, match=message):
            importing.read(source)

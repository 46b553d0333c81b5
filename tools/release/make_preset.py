"""Usage: python tools/release/make_preset.py RUN NAME

Writes a trained model as kerasep/presets/NAME/{model.keras,model.tflite}, and leaves the card as it is. Large weights
are rounded to about eight bits in both, so that the files agree and the wheel stays small. The arithmetic stays in
float32. A model that can stream gets the signature "stream", and a full-band one has both rates.
RUN may be a preset's own model.keras, whose weights then stay as they are.
"""

import io
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from absl import flags

from kerasep.commands import command
from kerasep.errors import SettingError
from kerasep.host import files, quiet

PRESETS = Path(__file__).resolve().parents[2] / "kerasep" / "presets"
_FEWEST_STEPS_IN_RMS = 8
_LARGE = 1024


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("presets", str(PRESETS), "The folder that holds the presets.", flag_values=values)
    flags.DEFINE_integer("block_length", None, "The samples in one step of the stream.", flag_values=values)
    return command.run("make_preset", __doc__, values, _make, argv)


def _make(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 2 or not re.fullmatch(r"[a-z0-9][a-z0-9-]*", arguments[1]):
        raise SettingError("give a run folder or .keras file, then a name of lower-case letters, digits and hyphens.")
    run, name = arguments

    quiet.import_tensorflow()
    from kerasep import models

    with tempfile.TemporaryDirectory() as scratch:
        keras_file, tflite_file = Path(scratch, "model.keras"), Path(scratch, "model.tflite")
        _save_rounded(_as_new(_without_speaker_table(models.load(run))), keras_file)
        agreement = _save_tflite(models.load(keras_file), tflite_file, values.block_length)
        for draft in (keras_file, tflite_file):
            path = Path(values.presets, name, draft.name)
            with files.atomic(path) as partial:
                shutil.move(draft, partial)
            print(f"{path}  {path.stat().st_size / 1e6:.2f} MB")
    print(f"They agree to {agreement:.1f} dB.")


def _as_new(model: Any) -> Any:
    """At its network's own rate, and with nothing frozen."""
    model = model.at_rate(getattr(model, "network_rate", model.sample_rate))
    model.trainable = True
    return model


def _without_speaker_table(model: Any) -> Any:
    """A `TrackingModel` then fine-tunes on data without labels, and its encoder stays as it is."""
    from kerasep.models import TrackingModel, weights

    if not isinstance(model, TrackingModel) or model.voice_loss is None:
        return model
    lighter = weights.rebuilt(model, num_speakers=0)
    weights.copy_weights(model, lighter)
    whitening = _whitening(model.voice_loss.embeddings.numpy())
    for weight in lighter.encoder.projection.weights:
        vectors, speech = np.split(weight.numpy(), [-1], axis=-1)
        weight.assign(np.concatenate([vectors @ whitening, speech], axis=-1))
    return lighter


def _whitening(table: np.ndarray) -> np.ndarray:
    """Speakers differ most in a few directions, such as pitch. Left so, those would decide every cosine."""
    variances, axes = np.linalg.eigh(np.cov(table / np.linalg.norm(table, axis=1, keepdims=True), rowvar=False))
    gains = (variances + 0.3 * variances.mean()) ** -0.5
    return axes * (gains * np.sqrt(variances.sum() / np.sum(variances * gains**2))) @ axes.T


def _save_rounded(model: Any, path: Path) -> None:
    from kerasep.conversion import quantization

    for weight in model.weights:
        if weight.dtype == "float32" and quantization.fits_float16(weight.numpy()):
            weight.assign(rounded(weight.numpy()))
    stored = path.with_stem("stored")
    model.save(stored)
    compress(stored, path)


def rounded(weights: np.ndarray) -> np.ndarray:
    """Weights that int8 holds exactly, or float16 where a few large ones would leave too few steps for the rest.

    Weights that float16 holds exactly have been rounded before, and stay. Their own scale could ask for a coarser step.
    """
    from kerasep.conversion import quantization

    if np.array_equal(weights.astype(np.float16), weights):
        return weights
    coarsest = 2 ** np.floor(np.log2(np.sqrt(np.mean(weights**2)) / _FEWEST_STEPS_IN_RMS))
    step = min(quantization.int8_step(weights), coarsest)
    # Adding zero turns -0.0 into 0.0, which is one value fewer to compress.
    return (np.round(weights / step) * step + 0.0).astype(np.float16).astype(np.float32)


def compress(stored: Path, path: Path) -> None:
    """Copies a `.keras` file, which Keras writes uncompressed, without the bits that rounding has zeroed."""
    with zipfile.ZipFile(stored) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in source.namelist():
            content = source.read(member)
            archive.writestr(member, _shuffled(content) if member.endswith(".h5") else content)


def _shuffled(weights: bytes) -> bytes:
    """HDF5's shuffle filter puts like bytes side by side, after which they deflate to a sixth less."""
    content = io.BytesIO()
    with h5py.File(io.BytesIO(weights)) as source, h5py.File(content, "w") as target:

        def copy(name: str, item: Any) -> None:
            if isinstance(item, h5py.Group):
                made = target.require_group(name)
            else:
                filters = {"chunks": item.shape, "shuffle": True, "compression": 9} if item.size >= _LARGE else {}
                made = target.create_dataset(name, data=_narrowed(item[()]), **filters)
            made.attrs.update(item.attrs)

        source.visititems(copy)
    return content.getvalue()


def _narrowed(values: np.ndarray) -> np.ndarray:
    """In float16 if that holds them exactly. Keras widens them again as it loads."""
    from kerasep.conversion import quantization

    if values.dtype != np.float32 or not quantization.fits_float16(values):
        return values
    narrow = values.astype(np.float16)
    return narrow if np.array_equal(narrow, values) else values


def _save_tflite(model: Any, path: Path, block_length: int | None) -> float:
    from kerasep.conversion import parity, quantization, tflite
    from kerasep.conversion.flatbuffer import Flatbuffer
    from kerasep.conversion.plan import Plan

    plan = Plan.of(model, streaming=model.streamable, block_length=block_length)
    plans = [plan]
    if rate := model.full_band_rate:
        wide_block = block_length and block_length * rate // model.sample_rate
        plans.append(Plan.of(model.at_rate(rate), streaming=model.streamable, block_length=wide_block))
    file = Flatbuffer(tflite.convert(plan.with_full_band(plans[1]) if rate else plan))
    quantization.to_exact_int8(file)
    quantization.to_float16(file, only_exact=True)
    path.write_bytes(file.to_bytes())
    return min(parity.check_tflite(path, each, parity.trials(each)) for each in plans)


if __name__ == "__main__":
    sys.exit(main())

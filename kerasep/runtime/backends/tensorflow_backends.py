"""A SavedModel as a `Backend`, and the threads of all that runs on TensorFlow."""

import contextlib
import re
from pathlib import Path

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

from kerasep.errors import ModelError, first_line
from kerasep.host import quiet
from kerasep.metadata import METADATA_NAME, Metadata
from kerasep.runtime.backends import checksums
from kerasep.runtime.backends.backend import Backend

# Operations that reach outside the graph. No separator has them.
_OUTWARD_OPERATION = re.compile(
    r"PyFunc|File(?!name)|Reader|Dataset|Print|Debug|Rpc|Summary|ImmutableConst|^Save(Slices)?$|Collective"
)


def limit_threads(threads: int) -> None:
    """Has no effect once TensorFlow has run something: its pools are made once for a process."""
    with contextlib.suppress(RuntimeError):
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        tf.config.threading.set_inter_op_parallelism_threads(1)


class SavedModelBackend(Backend):
    """One version folder of a SavedModel."""

    def __init__(self, folder: Path) -> None:
        self.name = str(folder)
        metadata_file = folder / "assets.extra" / METADATA_NAME
        if not metadata_file.is_file():
            raise ModelError(f"{folder}: has no kerasep metadata. Write it with `kerasep export`.")
        stored_metadata = metadata_file.read_bytes()
        self.metadata = Metadata.from_json(stored_metadata, folder)
        checksums.check_saved_model(folder, stored_metadata)
        try:
            _refuse_outward_operations(folder)
            with quiet.silenced_stderr():
                self._loaded = tf.saved_model.load(str(folder))
        except ModelError:
            raise
        except Exception as error:  # protobuf, the checkpoint reader and the importer share no base class
            raise ModelError(f"{folder}: is damaged. Copy or export it again. ({first_line(error)})") from None
        self.signatures = tuple(self._loaded.signatures)

    def run(self, signature: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
        try:
            outputs = self._loaded.signatures[signature](**_tensors(arrays))
        except (tf.errors.OpError, TypeError) as error:
            raise ModelError(f"{self.name}: TensorFlow cannot run it: {first_line(error)}") from None
        return {name: tensor.numpy() for name, tensor in outputs.items()}

    def input_shape(self, signature: str, name: str) -> tuple[int | None, ...]:
        return tuple(self._loaded.signatures[signature].structured_input_signature[1][name].shape.as_list())


def _tensors(arrays: dict[str, np.ndarray]) -> dict[str, tf.Tensor]:
    return {name: tf.constant(np.asarray(array, np.float32)) for name, array in arrays.items()}


def _refuse_outward_operations(folder: Path) -> None:
    saved = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    for meta_graph in saved.meta_graphs:
        graph = meta_graph.graph_def
        for node in (*graph.node, *(node for function in graph.library.function for node in function.node_def)):
            if _OUTWARD_OPERATION.search(node.op):
                raise ModelError(f"{folder}: is refused: its operation {node.op!r} reaches outside the model.")

"""Usage: run_on_runtime.py MODEL default|plain|compiled. Separates mixture.npy with whichever runtime is installed."""

import json
import sys

import numpy as np

try:
    from ai_edge_litert.interpreter import Interpreter, OpResolverType
except ImportError:
    from tflite_runtime.interpreter import Interpreter, OpResolverType


def on_interpreter(path, way, mixture):
    kernels = OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES if way == "plain" else OpResolverType.AUTO
    interpreter = Interpreter(path, experimental_op_resolver_type=kernels)
    results = {"serving_default": interpreter.get_signature_runner("serving_default")(mixture=mixture)["sources"]}
    if "stream" in interpreter.get_signature_list():
        step = interpreter.get_signature_runner("stream")
        shapes = {name: details["shape"] for name, details in step.get_input_details().items()}
        length, outputs = shapes["mixture"][1], {"next_state": np.zeros(shapes["state"], np.float32)}
        for start in range(0, mixture.shape[1] - length, length):
            outputs = step(mixture=mixture[:, start : start + length], state=outputs["next_state"])
        results["stream"] = outputs["sources"]
    return results


def on_compiled_model(path, _way, mixture):
    from ai_edge_litert.compiled_model import CompiledModel

    model = CompiledModel.from_file(path)
    model.resize_input_tensor(0, mixture.shape)
    inputs, outputs = model.create_input_buffers(0), model.create_output_buffers(0)
    inputs[0].write(mixture)
    model.run_by_index(0, inputs, outputs)
    return {"serving_default": outputs[0].read(model.get_output_buffer_requirements(0)["buffer_size"] // 4, np.float32)}


def main(path, way):
    run, mixture = on_compiled_model if way == "compiled" else on_interpreter, np.load("mixture.npy")
    for signature, sources in run(path, way, mixture).items():
        np.save(f"{signature}.npy", sources)
    try:
        run(path, way, np.tile(mixture, (2, 1)))
    except (RuntimeError, ValueError):
        return {"refuses a batch": True}
    return {"refuses a batch": False}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))

"""All that the layers, losses and models do in TensorFlow's own terms."""

"""The stages on a recording's way through a model."""

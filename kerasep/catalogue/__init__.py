"""Finds the model that a name or a path stands for."""

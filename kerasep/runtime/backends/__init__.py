"""Runs a model from each of the formats that it is stored in."""

"""Clustering and assignment inside the graph."""

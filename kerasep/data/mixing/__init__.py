"""New mixtures and training batches."""

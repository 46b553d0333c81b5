"""Steps that work on whole waveforms."""

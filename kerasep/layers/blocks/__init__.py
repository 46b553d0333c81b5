"""The parts that maskers are built from."""

"""Scripts that measure the manual's figures."""

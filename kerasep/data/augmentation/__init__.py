"""What is done to sources and mixtures to vary them."""

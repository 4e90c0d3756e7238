"""Settings as trainable numbers."""

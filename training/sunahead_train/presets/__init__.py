"""Trainable systems, by name."""

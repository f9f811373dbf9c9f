"""Recorded power and frames, read from files as people have them."""

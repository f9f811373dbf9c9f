"""Data sets, networks, training and evaluation. Internal: use the commands."""

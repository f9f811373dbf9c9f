"""The default model: its training cases, networks and recipe."""

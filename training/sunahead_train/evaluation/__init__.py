"""Comparing bundles on identical cases."""

"""Kept only for bundles of the first release's default model. What it computes is part of their format."""

"""What a device learns from its own meter. docs/learning.md describes it."""

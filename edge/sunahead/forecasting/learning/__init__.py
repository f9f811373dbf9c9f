"""What a device learns from its own meter. docs/scada/learning.md describes it."""

"""Simulated skies, camera and plant, for the demo, the tests and pre-training."""

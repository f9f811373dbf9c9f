"""The samplers for models that read whole frames, which are the published systems."""

"""Kept only for training runs of the first release's default model: to export and fine-tune them."""

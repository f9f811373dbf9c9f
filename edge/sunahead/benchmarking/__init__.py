"""Measuring speed and memory, for `sunahead bench`."""

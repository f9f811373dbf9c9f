"""Where the sun is, and what the plant would give under a clear sky."""

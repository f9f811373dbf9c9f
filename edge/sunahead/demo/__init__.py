"""The demo: the real service on a simulated plant and clock."""

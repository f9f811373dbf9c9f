"""From frames and readings to a forecast message."""

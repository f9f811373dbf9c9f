"""Training sets: importing, storing and splitting them by day."""

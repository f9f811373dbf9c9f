"""Getting a new model onto a running device, and off it again."""

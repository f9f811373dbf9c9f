"""The site file: its sections and how it is read."""

"""The device service: its loop and clock, what it stores, and how it is supervised."""

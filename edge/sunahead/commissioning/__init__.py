"""Setting a site up: writing its site file, and checking the device."""

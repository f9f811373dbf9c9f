"""Model bundles: their format, and the default one."""

"""The default model: see the clouds, follow their motion, sample their future, shade the plant."""

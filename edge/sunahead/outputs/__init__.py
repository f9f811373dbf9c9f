"""What the control room receives: forecasts, status, alerts, flat topics and Sparkplug."""

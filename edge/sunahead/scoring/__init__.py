"""How good forecasts were: the metrics, the cases they are taken over, and the report."""

"""Past forecasts and outcomes, and the files they come in."""

"""Voltages and AC loadings: checked at the points that stress the limits most, and not proven."""

"""A pandapower net as its PyPSA twin, and results back into it."""

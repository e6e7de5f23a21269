"""A MATPOWER case file as a pandapower net."""

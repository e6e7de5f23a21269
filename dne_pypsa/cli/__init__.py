"""The command `dne-pypsa`."""

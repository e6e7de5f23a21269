"""Which samples to hold: the combinatorial half of DNE-3, given cuts on the box."""

"""A PyPSA network as a `System`, and results back into it."""

"""Flow limits, and the proof that every output within the limits keeps to them."""

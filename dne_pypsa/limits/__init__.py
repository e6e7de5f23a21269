"""One period's decision: limits, and base points that keep them secure."""

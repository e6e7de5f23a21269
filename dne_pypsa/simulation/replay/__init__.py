"""Limits that are already decided, checked again against the network."""

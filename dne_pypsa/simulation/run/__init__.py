"""Periods one after another, in stretches, here or on Dask."""

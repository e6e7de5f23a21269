"""A run over many periods, in stretches, here or on Dask."""

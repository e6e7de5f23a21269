"""The way of a run: `preparation`, each `period`, the whole `run`, `assembly` and `replay`."""

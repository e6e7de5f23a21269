"""The problem as frozen, plain arrays. Nothing here knows a toolkit or a solver."""

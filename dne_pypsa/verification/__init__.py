"""An independent check of limits. It imports nothing from the search that finds them."""

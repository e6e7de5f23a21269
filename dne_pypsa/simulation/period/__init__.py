"""One period of a problem: it is decided, then operated, and its incidents are put into words."""

"""Why a limit is not wider, and why a period has no secure dispatch."""

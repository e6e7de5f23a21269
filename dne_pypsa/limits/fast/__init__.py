"""Linear programs in HiGHS, with security added one row at a time."""

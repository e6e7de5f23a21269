"""The HiGHS program, the clock, and convex costs."""

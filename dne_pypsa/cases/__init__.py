"""The built-in cases. docs/cases.md defines them and credits their sources."""

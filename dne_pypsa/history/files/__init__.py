"""History and other tables from files."""

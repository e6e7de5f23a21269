"""What results say, which is the same in Python, in the terminal and in the report."""

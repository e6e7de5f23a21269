"""What users get: fields, plots, stored formats, the folder and the report."""

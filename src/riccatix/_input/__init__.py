"""What users pass, as a checked equation and options."""

"""What users get back: the results, the equation that a result keeps, and the messages."""

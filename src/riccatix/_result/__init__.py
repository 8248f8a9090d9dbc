"""What users get: the results, what they keep of their equation, and the messages."""

"""Checks what users pass, and converts it to arrays and options."""

"""The operations, one to a file. `OPERATIONS` in `_constants.py` lists them."""

"""One file for each operation. `OPERATIONS` in `_constants.py` lists them."""

"""Other libraries' spellings of the same solver: `scipy`, `control` and `slicot`."""

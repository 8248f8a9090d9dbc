"""Drop-in replacements for other libraries' functions: `scipy`, `control` and `slicot`."""

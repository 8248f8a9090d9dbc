"""The fallback: Schur methods on SciPy's LAPACK, for members that doubling left unsettled.

It holds QZ with its last resorts, and the tests that justify refusing an equation. It works on
NumPy arrays in double precision.
"""

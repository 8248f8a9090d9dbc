"""What this processor can do, according to NumPy."""

from numpy._core._multiarray_umath import __cpu_features__ as features


def widest_instruction_set():
    if not (features.get("AVX2") and features.get("FMA3")):
        return "baseline"
    return "avx512" if features["AVX512F"] and features["AVX512DQ"] else "avx2"

// The routines that the kernel borrows from SciPy's BLAS for large equations. cpu.py hands them
// over.
#pragma once

namespace riccatix {

// From this order on, an equation's products go to BLAS. Below it the kernel's own are quicker.
constexpr int kMinBlasOrder = 192;

// Matrices are stored by columns there, and every argument is passed by its address.
template <class Number>
struct BlasRoutines {
  using Letter = const char*;
  using Count = const int*;
  using Numbers = const Number*;

  void (*gemm)(Letter, Letter, Count, Count, Count, Numbers, Numbers, Count, Numbers, Count,
               Numbers, Number*, Count);
  void (*syrk)(Letter, Letter, Count, Count, Numbers, Numbers, Count, Numbers, Number*, Count);
  void (*trmm)(Letter, Letter, Letter, Letter, Count, Count, Numbers, Numbers, Count, Number*,
               Count);
};

extern BlasRoutines<double> blas;

}  // namespace riccatix

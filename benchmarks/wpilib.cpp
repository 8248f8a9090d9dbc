// WPILib's fixed-size solver on a batch, with its precondition checks off.
#include <frc/DARE.h>

template <int kRows, int kColumns>
using Stored = Eigen::Matrix<double, kRows, kColumns, Eigen::RowMajor>;

template <int kRows, int kColumns>
Eigen::Matrix<double, kRows, kColumns> member(const double* batch, long index) {
  return Eigen::Map<const Stored<kRows, kColumns>>(batch + index * kRows * kColumns);
}

extern "C" void solve(long count, const double* a, const double* b, const double* q,
                      const double* r, double* x) {
  for (long i = 0; i < count; ++i) {
    Eigen::Map<Stored<STATES, STATES>>(x + i * STATES * STATES) = *frc::DARE<STATES, INPUTS>(
        member<STATES, STATES>(a, i), member<STATES, INPUTS>(b, i), member<STATES, STATES>(q, i),
        member<INPUTS, INPUTS>(r, i), false);
  }
}

// Hands the kernel's gate a result that Newton's method did not produce. test_gate.py compiles it.
#include "jobs/outcome.hpp"

// `numbers` holds A, B, Q, R, the units, X and K, and then the status, both errors, the drift, its
// rate.
extern "C" int judged_status(int n, int m, int flags, const double* numbers) {
  using namespace riccatix;
  static Real workspace[1 << 14];
  Arena arena{workspace};
  const auto read = [&](int rows, int columns) {
    const Matrix matrix = arena.matrix(rows, columns);
    RX_EACH(i, j, matrix) matrix(i, j) = *numbers++;
    return matrix;
  };
  Job job{};
  job.flags = flags;
  Equation eq;
  eq.n = n;
  eq.m = m;
  eq.discrete = job.has(kDiscrete);
  eq.a = read(n, n);
  eq.b = read(n, m);
  eq.q = read(n, n);
  eq.r = read(m, m);
  reduce(eq, job.eps(), arena);
  scale(eq, false, arena);
  copy(eq.rows, read(1, n));
  copy(eq.states, inverses_of_powers(eq.rows, arena));
  const Refined found{read(n, n), read(m, n), numbers[0], numbers[1],
                      numbers[2], numbers[3], numbers[4], 1};
  return int(value_of(conclude(eq, found, job, arena).verdict.status, 0));
}

// The CUDA entry point: one equation a thread, with its sizes fixed at compile time.
// The launcher puts the headers in front of this file.
#include "riccati.hpp"

template <class T, int N, int M>
__global__ void riccatix_solve(const __grid_constant__ riccatix::Job job, riccatix::Index start, riccatix::Index stop) {
  using namespace riccatix;
  const Index index = start + Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (index >= stop) return;
  T workspace[workspace_size<T>(N, M)];
  for (Pass pass = kPatient; pass != kSettled;)
    attempt(job, &index, Fixed<N>{}, Fixed<M>{}, pass, &pass, Arena<T>{workspace});
}

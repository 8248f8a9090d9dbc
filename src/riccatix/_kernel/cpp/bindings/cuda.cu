// The CUDA entry points, for CuPy and for XLA. A module has one of them, and serves one operation
// at every size, in double or in extended precision. cuda_source.py defines the macros.
#include "../jobs/worker.hpp"

namespace riccatix {
namespace {

// Each thread takes one equation at a time, and strides over the members [start, stop). Only as
// many warps work as fit in the workspace. Returns the summary bits of this thread's members.
// `summaries` gets each member's own bits. The extended module takes only the members for which
// the double module has left kSomeExtended there.
RX_INLINE int run_members(const Job& job, Index start, Index stop, char* workspace,
                          Index workspace_bytes, int* summaries) {
  const Index numbers_per_warp = kInterleave * job.workspace;
  const Index fitting = workspace_bytes / (numbers_per_warp * Index(sizeof(Real))) * kInterleave;
  const Index launched = Index(gridDim.x) * blockDim.x;
  const Index thread_count = fitting < launched ? fitting : launched;
  const Index thread = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (thread >= thread_count) return 0;

  // Every thread writes the same value before it reads it.
  workspace_start = reinterpret_cast<Real*>(workspace);
  Real* own = workspace_start + thread / kInterleave * numbers_per_warp;
  Worker worker(job, own + thread % kInterleave);
  const Pass end = kIsExtended ? kDone : kExtended;
  int all_bits = 0;
  for (Index index = start + thread; index < stop; index += thread_count) {
    if (kIsExtended && !(summaries[index - start] & kSomeExtended)) continue;
    int bits = 0;
    Pass pass = first_pass(job);
    while (pass < end) {
      const Report report = worker.attempt(Members{{index}, 1}, pass);
      bits |= report.summary;
      pass = Pass(int(value_of(report.next, 0)));
    }
    if (pass == kExtended) bits |= kSomeExtended;
    summaries[index - start] = bits;
    all_bits |= bits;
  }
  return all_bits;
}

}  // namespace
}  // namespace riccatix

#ifndef RX_EACH_BUFFER

// For CuPy, which passes the job by value.
extern "C" __global__ void riccatix_run(const __grid_constant__ riccatix::Job job,
                                        riccatix::Index start, riccatix::Index stop,
                                        char* workspace, riccatix::Index workspace_bytes,
                                        int* summaries, int* summary) {
  const int bits = riccatix::run_members(job, start, stop, workspace, workspace_bytes, summaries);
  if (bits != 0) atomicOr(summary, bits);
}

#else

// The job's description, which is a constant of the XLA program. XLA passes only pointers, and
// chooses them at run time. So in place of each array's address, the job holds the array's position
// among the kernel's arguments.
struct LaunchDescription {
  riccatix::Job job;
  riccatix::Index members, workspace_bytes;
};

#define RX_DECLARE(position) char *buffer_##position,
#define RX_RECORD(position) buffers[position] = buffer_##position;

// For XLA. RX_EACH_BUFFER counts from 1 to kXlaBuffers, and position 0 stands for an absent array.
extern "C" __global__ void riccatix_run(const LaunchDescription* description,
                                        RX_EACH_BUFFER(RX_DECLARE) int* summaries,
                                        char* workspace) {
  using namespace riccatix;
  // These two are in shared memory, so that they take no room on each thread's stack.
  __shared__ Job job;
  __shared__ char* buffers[1 + kXlaBuffers];
  if (threadIdx.x == 0) {
    buffers[0] = nullptr;
    RX_EACH_BUFFER(RX_RECORD)
    job = description->job;
    for (Operand& operand : job.operands) operand.data = buffers[Index(operand.data)];
    for (char*& result : job.results) result = buffers[Index(result)];
  }
  __syncthreads();
  run_members(job, 0, description->members, workspace, description->workspace_bytes, summaries);
}

#endif

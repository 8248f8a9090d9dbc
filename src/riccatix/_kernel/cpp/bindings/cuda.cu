// The CUDA entry point. One module serves one operation at every size, and a second one has
// extended precision. The launcher puts the macros and the headers in front of this file.
#include "../jobs/worker.hpp"

// Each thread takes one equation at a time, and strides over members [start, stop). Only as many
// warps work as fit in the workspace.
// The first module marks in `needs_extended` the members that the second one takes.
extern "C" __global__ void riccatix_run(const __grid_constant__ riccatix::Job job,
                                        riccatix::Index start, riccatix::Index stop,
                                        char* workspace, riccatix::Index workspace_bytes,
                                        char* needs_extended, int* summary) {
  using namespace riccatix;
  const Index lanes_per_warp = kInterleave * job.workspace;
  const Index fitting = workspace_bytes / (lanes_per_warp * Index(sizeof(Lane))) * kInterleave;
  const Index launched = Index(gridDim.x) * blockDim.x;
  const Index thread_count = fitting < launched ? fitting : launched;
  const Index thread = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (thread >= thread_count) return;

  // Every thread writes the same value before it reads it.
  workspace_start = reinterpret_cast<Lane*>(workspace);
  Lane* own = workspace_start + thread / kInterleave * lanes_per_warp;
  Worker worker(job, own + thread % kInterleave);
  const Pass end = kIsExtended ? kDone : kExtended;
  int bits = 0;
  for (Index index = start + thread; index < stop; index += thread_count) {
    char& is_marked = needs_extended[index - start];
    if (kIsExtended && !is_marked) continue;
    Pass pass = first_pass(job);
    while (pass < end) {
      const Report report = worker.attempt(Members{{index}, 1}, pass);
      bits |= report.summary;
      pass = Pass(int(value_of(report.next, 0)));
    }
    is_marked = pass == kExtended ? 1 : 0;
    if (is_marked) bits |= kSomeExtended;
  }
  if (bits != 0) atomicOr(summary, bits);
}

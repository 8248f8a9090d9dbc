// The Python module riccatix._kernel._native. Its caller has checked shapes and dtypes.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "cpu.hpp"

namespace riccatix {
namespace {

constexpr int kOutputCount = 5;

class Buffers {
 public:
  ~Buffers() {
    for (int i = 0; i < count_; ++i) PyBuffer_Release(&views_[i]);
  }
  const Py_buffer* take(PyObject* object, int flags) {
    return PyObject_GetBuffer(object, &views_[count_], flags) == 0 ? &views_[count_++] : nullptr;
  }

 private:
  Py_buffer views_[kInputCount + kOutputCount];
  int count_ = 0;
};

void describe(Operand& operand, const Py_buffer& view, Index rank) {
  const int own_rank = view.ndim - 2;
  operand.data = static_cast<const char*>(view.buf);
  operand.is_scalar = view.shape[own_rank] == 1 && view.shape[own_rank + 1] == 1;
  operand.row_stride = view.strides[own_rank];
  operand.column_stride = view.strides[own_rank + 1];
  for (int axis = 0; axis < own_rank; ++axis)
    operand.batch_strides[rank - own_rank + axis] = view.shape[axis] == 1 ? 0 : view.strides[axis];
}

// solve(flags, start, stop, workers, a, b, q, r, e, s, x, gain, status, residual, error)
// With kLyapunov, the arguments end at x.
PyObject* solve(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  Index numbers[4] = {};
  for (int i = 0; i < 4 && i < count; ++i) numbers[i] = PyLong_AsLongLong(*arguments++);
  if (PyErr_Occurred()) return nullptr;
  const int output_count = numbers[0] & kLyapunov ? 1 : kOutputCount;
  if (count != 4 + kInputCount + output_count) return PyErr_Format(PyExc_TypeError, "wrong number of arguments");

  Buffers buffers;
  const Py_buffer* outputs[kOutputCount];
  for (int i = 0; i < output_count; ++i)
    if (!(outputs[i] = buffers.take(arguments[kInputCount + i], PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE))) return nullptr;

  Job job{};
  job.flags = numbers[0] | (outputs[0]->itemsize == 8 ? kDouble : 0);
  job.rank = outputs[0]->ndim - 2;
  if (job.rank > kMaxRank) return PyErr_Format(PyExc_ValueError, "more than %d batch axes", kMaxRank);
  for (int axis = 0; axis < job.rank; ++axis) job.shape[axis] = outputs[0]->shape[axis];
  job.states = outputs[0]->shape[job.rank], job.inputs = 1, job.x = outputs[0]->buf;
  if (!(job.flags & kLyapunov)) {
    job.inputs = job.flags & kGivenG ? job.states : outputs[1]->shape[job.rank];
    job.gain = outputs[1]->buf, job.status = static_cast<int*>(outputs[2]->buf);
    job.residual = outputs[3]->buf, job.error = outputs[4]->buf;
  }
  for (int i = 0; i < kInputCount; ++i) {
    if (arguments[i] == Py_None) continue;
    const Py_buffer* view = buffers.take(arguments[i], PyBUF_STRIDES);
    if (!view) return nullptr;
    describe(job.operands[i], *view, job.rank);
  }

  PyThreadState* state = PyEval_SaveThread();
  const int summary = run(job, numbers[1], numbers[2], int(numbers[3]));
  PyEval_RestoreThread(state);
  return summary & kOutOfMemory ? PyErr_NoMemory() : PyLong_FromLong(summary);
}

PyObject* instruction_set(PyObject*, PyObject* arguments) {
  const char* limit;
  return PyArg_ParseTuple(arguments, "z", &limit) ? PyUnicode_FromString(choose_instruction_set(limit)) : nullptr;
}

PyObject* xla_capsule(PyObject*, PyObject* arguments) {
  int minor_version;
  return PyArg_ParseTuple(arguments, "i", &minor_version) ? PyCapsule_New(xla_handler(minor_version), nullptr, nullptr) : nullptr;
}

PyMethodDef methods[] = {
    {"solve", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(solve)), METH_FASTCALL, nullptr},
    {"choose_instruction_set", instruction_set, METH_VARARGS, nullptr},
    {"xla_capsule", xla_capsule, METH_VARARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace riccatix

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&riccatix::definition); }

// The Python module riccatix._kernel._native. Its caller has checked shapes and dtypes.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "cpu.hpp"
#include "digest.hpp"

namespace riccatix {
namespace {

class Buffers {
 public:
  Buffers() = default;
  Buffers(const Buffers&) = delete;
  Buffers& operator=(const Buffers&) = delete;

  ~Buffers() {
    for (int i = 0; i < count_; ++i) PyBuffer_Release(&views_[i]);
  }

  // Returns the object's buffer, or null with an exception set if it has no such buffer.
  const Py_buffer* take(PyObject* object, int flags) {
    return PyObject_GetBuffer(object, &views_[count_], flags) == 0 ? &views_[count_++] : nullptr;
  }

 private:
  Py_buffer views_[kSlotCount + kMaxResults];
  int count_ = 0;
};

bool is_tuple(PyObject* object, Py_ssize_t most) {
  return PyTuple_Check(object) && PyTuple_Size(object) <= most;
}

// Runs Python's signal handlers. If one raises, its exception stays set.
bool has_signal() {
  const PyGILState_STATE state = PyGILState_Ensure();
  const bool has_raised = PyErr_CheckSignals() != 0;
  PyGILState_Release(state);
  return has_raised;
}

// run(head, start, stop, workers, operands, results), with None for an absent array.
PyObject* run_job(PyObject* /*module*/, PyObject* const* arguments, Py_ssize_t count) {
  constexpr int kOperands = 4;
  constexpr int kFields = sizeof(Head) / sizeof(Index);
  if (count != kOperands + 2 || !is_tuple(arguments[0], kFields) ||
      !is_tuple(arguments[kOperands], kSlotCount) ||
      !is_tuple(arguments[kOperands + 1], kMaxResults)) {
    return PyErr_Format(PyExc_TypeError, "run takes a head, three numbers and two tuples");
  }
  Index head[kFields], numbers[3];
  for (int i = 0; i < kFields; ++i) head[i] = PyLong_AsLongLong(PyTuple_GetItem(arguments[0], i));
  for (int i = 0; i < 3; ++i) numbers[i] = PyLong_AsLongLong(arguments[1 + i]);
  if (PyErr_Occurred()) return nullptr;
  const auto [start, stop, workers] = numbers;

  Buffers buffers;
  Job job = start_job(head);
  for (int slot = 0; slot < PyTuple_Size(arguments[kOperands]); ++slot) {
    PyObject* operand = PyTuple_GetItem(arguments[kOperands], slot);
    if (operand == Py_None) continue;
    const Py_buffer* view = buffers.take(operand, PyBUF_STRIDES);
    if (!view) return nullptr;
    describe(job, slot, view->buf, view->ndim, view->shape, view->strides);
  }
  for (int i = 0; i < PyTuple_Size(arguments[kOperands + 1]); ++i) {
    PyObject* result = PyTuple_GetItem(arguments[kOperands + 1], i);
    if (result == Py_None) continue;
    const Py_buffer* view = buffers.take(result, PyBUF_WRITABLE);
    if (!view) return nullptr;
    if (view->len > 0) job.results[i] = static_cast<char*>(view->buf);
  }

  PyThreadState* state = PyEval_SaveThread();
  const int summary = run(job, start, stop, int(workers), has_signal);
  PyEval_RestoreThread(state);
  if (PyErr_Occurred()) return nullptr;
  return summary & kOutOfMemory ? PyErr_NoMemory() : PyLong_FromLong(summary);
}

PyObject* instruction_set(PyObject* /*module*/, PyObject* arguments) {
  const char* limit = nullptr;
  if (!PyArg_ParseTuple(arguments, "z", &limit)) return nullptr;
  return PyUnicode_FromString(choose_instruction_set(limit));
}

// What `call_python` calls: finish(description, summary, [(address, dtype, shape), ...]).
PyObject* finish = nullptr;

// xla_capsule(minor_version, finish)
PyObject* xla_capsule(PyObject* /*module*/, PyObject* arguments) {
  int minor_version = 0;
  if (!PyArg_ParseTuple(arguments, "iO", &minor_version, &finish)) return nullptr;
  Py_INCREF(finish);
  return PyCapsule_New(xla_handler(minor_version), nullptr, nullptr);
}

PyObject* as_tuple(const Span& span) {
  PyObject* shape = PyTuple_New(span.rank);
  for (int axis = 0; shape && axis < span.rank; ++axis) {
    PyTuple_SetItem(shape, axis, PyLong_FromLongLong(span.shape[axis]));
  }
  return Py_BuildValue("NiN", PyLong_FromVoidPtr(span.data), span.dtype, shape);
}

PyMethodDef methods[] = {
    {"run", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run_job)), METH_FASTCALL,
     nullptr},
    {"choose_instruction_set", instruction_set, METH_VARARGS, nullptr},
    {"xla_capsule", xla_capsule, METH_VARARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace

bool call_python(const char* description, Index length, const Span* spans, int count, int summary) {
  if (!Py_IsInitialized()) return false;
  const PyGILState_STATE state = PyGILState_Ensure();
  PyObject* arrays = PyTuple_New(count);
  for (int i = 0; arrays && i < count; ++i) PyTuple_SetItem(arrays, i, as_tuple(spans[i]));
  PyObject* result = nullptr;
  if (!PyErr_Occurred()) {
    result =
        PyObject_CallFunction(finish, "s#iO", description, Py_ssize_t(length), summary, arrays);
  }
  // XLA would turn Ctrl-C into an error of its own, so it is raised again once XLA has returned.
  const bool interrupted = !result && PyErr_ExceptionMatches(PyExc_KeyboardInterrupt);
  if (interrupted) {
    PyErr_Clear();
    PyErr_SetInterrupt();
  }
  const bool succeeded = result != nullptr || interrupted;
  // XLA's error says only that it failed, so the cause is printed.
  if (!succeeded) PyErr_WriteUnraisable(finish);
  Py_XDECREF(result);
  Py_XDECREF(arrays);
  PyGILState_Release(state);
  return succeeded;
}

}  // namespace riccatix

// NOLINTNEXTLINE(bugprone-reserved-identifier): Python asks for this name
PyMODINIT_FUNC PyInit__native() {
  PyObject* module = PyModule_Create(&riccatix::definition);
  if (module && PyModule_AddStringConstant(module, "digest", RX_DIGEST) != 0) Py_CLEAR(module);
  if (module && PyModule_AddIntConstant(module, "is_portable", RX_IS_PORTABLE) != 0)
    Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
  // Otherwise the import would turn the interpreter's lock on for the whole process.
  if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
  return module;
}

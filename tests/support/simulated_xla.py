"""XLA's launcher of PTX, on JAX's CPU devices. The modules run as in simulated_cuda.py."""

import threading
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxlib.mlir import ir

from riccatix._kernel import cuda_source, nvrtc, xla_cuda
from riccatix._routes import jax_lowering
from support import simulated_cuda

#: For each launch, whether it was extended, and how many members it had.
launches = []
# The modules that have passed their check. They are kept from test to test.
_ptx, _checked = {}, set()
# The devices run side by side, but a simulated module runs one launch at a time.
_one_at_a_time = threading.Lock()


def settings_in(configuration):
    with ir.Context():
        return {item.name: item.attr.value for item in ir.Attribute.parse(configuration)}


def _ffi_call(
    target, types, *, input_output_aliases, custom_call_api_version, legacy_backend_config
):
    settings = settings_in(legacy_backend_config)
    assert (target, custom_call_api_version) == ("__gpu$xla.gpu.ptx", 2)
    assert (settings["name"], settings["kernel_type"]) == (cuda_source.ENTRY, "ptx")
    with _one_at_a_time:
        module = simulated_cuda.loaded(settings["kernel_data"])

    def launch(_, outputs, *inputs):
        inputs, outputs = [*map(np.asarray, inputs)], [*map(np.asarray, outputs)]
        # Device memory is not cleared. These bytes are NaN, -1 or True.
        for fresh in outputs[len(input_output_aliases) :]:
            fresh.reshape(-1).view("uint8")[:] = 0xFF
        memory = {m.ctypes.data: m for m in sorted(inputs + outputs, key=lambda m: m.nbytes)}
        pointers = [np.uint64(m.ctypes.data) for m in inputs + outputs]
        with _one_at_a_time:
            module.launch(settings["grid_x"], settings["block_x"], pointers, [*memory.values()])
        launches.append((bool(input_output_aliases), outputs[-2].size))

    return buffer_callback(launch, types, input_output_aliases=input_output_aliases)


@contextmanager
def installed(monkeypatch):
    if not simulated_cuda.runs_ptx:
        # g++ gets the source itself.
        monkeypatch.setattr(nvrtc, "version", lambda: "13.0")
        monkeypatch.setattr(nvrtc, "ptx_of", lambda source, options: source)
    monkeypatch.setattr(jax.ffi, "ffi_call", _ffi_call)
    monkeypatch.setattr(jax_lowering, "CUDA_PLATFORMS", ("cpu",))
    monkeypatch.setattr(xla_cuda, "_local_gpus", jax.local_devices)
    monkeypatch.setattr(xla_cuda, "_ptx", _ptx)
    monkeypatch.setattr(xla_cuda, "_checked", _checked)
    monkeypatch.setattr(xla_cuda, "_failure", None)
    jax.clear_caches()
    try:
        yield
    finally:
        jax.clear_caches()

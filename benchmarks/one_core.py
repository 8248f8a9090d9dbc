"""Holds the process to one core. Import it before JAX."""

import os

# XLA sizes its thread pool by the cores that the process may use.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
# On one core, that pool would slow a small scan several times over.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

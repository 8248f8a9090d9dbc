"""LQR gains for a hovering quadrotor, over 100 masses and 100 input weights."""

import time

import numpy as np

import riccatix as rx

GRAVITY = 9.81
INERTIA_PER_KG = np.array([0.008, 0.008, 0.015])

# States: position, attitude, velocity and body rates. Inputs: thrust and three torques.
a = np.eye(12, k=6)
a[6, 4], a[7, 3] = GRAVITY, -GRAVITY
b_of_one_kg = np.zeros((12, 4))
b_of_one_kg[8:] = np.diag([1, *1 / INERTIA_PER_KG])
q = np.diag(np.repeat([10.0, 1.0, 1.0, 0.1], 3))

masses = np.linspace(0.5, 3.0, 100)[:, None, None, None]
weights = np.logspace(-2, 2, 100)[:, None, None]

start = time.perf_counter()
solution = rx.care(a, b_of_one_kg / masses, q, weights)
seconds = time.perf_counter() - start

print(f"{solution.status.size:,} equations in {seconds:.2f} s")
print(solution)
print(f"gains of shape {solution.gain.shape}, worst residual {solution.residual.max():.1e}")

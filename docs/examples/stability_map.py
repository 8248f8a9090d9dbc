"""The stability margin of a cart-pole's LQR over a grid of plants, with Dask and Zarr."""

import argparse
import time

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import zarr
from dask.distributed import Client

import riccatix as rx

STORE = "stability_map.zarr"
MASSES, LENGTHS = (0.05, 5.0), (0.1, 3.0)


def plants(mass, length):
    """[A B] for one chunk of the grid. The cart weighs 1 kg."""
    plant = np.zeros((*mass.shape, 4, 5))
    plant[..., 0, 1] = plant[..., 2, 3] = plant[..., 1, 4] = 1
    plant[..., 1, 2], plant[..., 3, 2] = -9.81 * mass, 9.81 * (1 + mass) / length
    plant[..., 3, 4] = -1 / length
    return plant


def sweep(side):
    masses, lengths = (da.linspace(*span, side, chunks=200) for span in (MASSES, LENGTHS))
    grid = da.apply_gufunc(
        plants,
        "(),()->(i,j)",
        *da.meshgrid(masses, lengths, indexing="ij"),
        output_sizes={"i": 4, "j": 5},
        output_dtypes=float,
    )
    solution = rx.care(grid[..., :4], grid[..., 4:], np.diag([10, 1, 100, 1]), 0.1)
    margin = -solution.poles.real.max(axis=-1)
    results = {"gain": solution.gain, "status": solution.status, "margin": margin}

    group = zarr.open_group(STORE, mode="w")
    targets = [
        group.create_array(name, shape=array.shape, chunks=array.chunksize, dtype=array.dtype)
        for name, array in results.items()
    ]
    # One call for all three, so that each chunk is solved once.
    da.store(list(results.values()), targets, lock=False)
    return sum(array.nbytes for array in results.values())


def draw(side):
    every = max(1, side // 400)
    margin = zarr.open_group(STORE)["margin"][::every, ::every]
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    image = axes.imshow(margin, origin="lower", extent=(*LENGTHS, *MASSES), aspect="auto")
    axes.set(xlabel="pole length (m)", ylabel="pole mass (kg)", title="Stability margin")
    figure.colorbar(image, label="decay rate of the slowest mode (1/s)")
    figure.savefig("stability_map.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=300, help="points along each parameter")
    parser.add_argument("--memory-limit", default="auto", help="for each worker, such as 400MB")
    arguments = parser.parse_args()

    limit, loopback = arguments.memory_limit, "127.0.0.1:0"
    with Client(n_workers=2, threads_per_worker=1, memory_limit=limit, dashboard_address=loopback):
        start = time.perf_counter()
        size = sweep(arguments.side)
        seconds = time.perf_counter() - start
        statuses = da.from_array(zarr.open_group(STORE)["status"])
        solved = (statuses == rx.Status.OK).sum().compute()
    print(f"{solved:,} of {arguments.side**2:,} OK, {size / 1e6:,.0f} MB, {seconds:.0f} s")
    draw(arguments.side)

"""Fit a trend and a season to the CO2 record of Mauna Loa, check the fit, smooth and forecast.

The data are those of Keeling and Whorf (2004), which statsmodels ships. They are public domain.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from statsmodels.datasets import co2

import riccatix as rx

jax.config.update("jax_enable_x64", True)

# Monthly means in ppm, of which five are missing.
record = co2.load_pandas().data["co2"].resample("MS").mean()
measured = record.to_numpy()

# The states are the level, its slope, and the last eleven months of a season whose sum is zero.
a = block_diag([[1, 1], [0, 1]], np.vstack([-np.ones(11), np.eye(10, 11)]))
c = np.eye(13)[0] + np.eye(13)[2]
NOISES = "sensor", "level", "slope", "season"


def run_filter(deviations, y, smooth=False):
    variances = deviations**2
    q = jnp.diag(jnp.pad(variances[1:], (0, 10)))
    # Nothing is known of the first state, so its variances are huge.
    return rx.kalman(a, c, q, variances[0], y, cov=1e12, smooth=smooth)


def loss(deviations):
    return -run_filter(deviations, measured).loglik


fit = minimize(jax.jit(jax.value_and_grad(loss)), [0.3, 0.3, 0.03, 0.03], jac=True)
standard_errors = np.sqrt(np.diag(np.linalg.inv(jax.hessian(loss)(fit.x))))
for name, deviation, error in zip(NOISES, abs(fit.x), standard_errors, strict=True):
    print(f"deviation of the {name}: {deviation:.4f} +- {error:.4f}")

# Months without a measurement get forecasts, so five years of NaN look ahead.
padded = np.append(measured, np.full(60, np.nan))
found = run_filter(fit.x, padded, smooth=True)
forecast, spread = found.forecast[:, 0], np.sqrt(found.forecast_var[:, 0])

# If the model fits, these have the variance 1 and no correlation. The first years only learn the
# states.
residuals = ((padded - forecast) / spread)[24 : len(measured)]
variance, correlation = np.nanvar(residuals), np.nanmean(residuals[1:] * residuals[:-1])
print(f"residuals: variance {variance:.2f}, correlation of neighbours {correlation:.2f}")

years = record.index[0].year + (record.index[0].month - 1 + np.arange(len(padded))) / 12
shown, ahead = years >= 1992, slice(len(measured), None)
figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(6.4, 4.6), height_ratios=[3, 1], layout="constrained"
)
band = (forecast - 2 * spread)[ahead], (forecast + 2 * spread)[ahead]
top.fill_between(years[ahead], *band, color="0.85", label="forecast, two standard deviations")
top.plot(years[shown], padded[shown], ".", color="0.3", markersize=3, label="measured")
top.plot(years[shown], found.smoothed_mean[shown, 0], label="smoothed trend")
top.set(ylabel="CO₂ (ppm)")
top.legend()
bottom.plot(years[24 : len(measured)], residuals, ".", color="0.3", markersize=3)
bottom.set(xlabel="year", ylabel="residual", xlim=(1992, years[-1]))
figure.savefig("co2.png")

"""Sample the period and the quality of a simulated star's oscillation with emcee."""

import emcee
import matplotlib.pyplot as plt
import numpy as np

from efgp_sklearn import EFGPRegressor, Oscillator

rng = np.random.default_rng(0)
days = np.sort(rng.uniform(0, 80, (2000, 1)), axis=0)
errors = rng.uniform(0.2, 0.4, len(days))
flux = EFGPRegressor(Oscillator(2.5, 6.0)).sample_y(days)[:, 0] + rng.normal(0, errors)

model = EFGPRegressor(1.0 * Oscillator(), alpha=errors**2).fit(days, flux)
best, (low, high) = model.kernel_.theta, model.kernel_.bounds.T


def log_posterior(theta):
    """The prior is flat in theta, within the kernel's bounds."""
    inside = ((low < theta) & (theta < high)).all()
    return model.log_marginal_likelihood(theta) if inside else -np.inf


sampler = emcee.EnsembleSampler(10, len(best), log_posterior)
sampler.random_state = np.random.RandomState(0).get_state()
sampler.run_mcmc(best + rng.normal(0, 0.02, (10, len(best))), 250)
_, period, quality = np.exp(sampler.get_chain(discard=50, flat=True)).T

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.5), width_ratios=[2, 1], layout="constrained"
)
left.plot(days, flux, ".", color="0.45", ms=1.5)
left.plot(days, model.predict(days), lw=1)
left.set(xlabel="day", ylabel="flux")
right.plot(period, quality, ".", ms=2, alpha=0.3, label="posterior")
right.plot(2.5, 6.0, "k+", ms=14, label="truth")
right.set(xlabel="period (days)", ylabel="quality", yscale="log")
right.legend()
figure.savefig("mcmc.png", dpi=80)

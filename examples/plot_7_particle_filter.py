"""
A robust particle filter
========================

One outlier can put nearly all the weight on a single particle. The robustified density of Calvet,
Czellar and Ronchetti prevents that.
"""

# %%
# The state is the log variance of some returns, of which 5% are multiplied by 4.
import matplotlib.pyplot as plt

import kalmanlib as kl

model = kl.StochasticVolatility(a=-0.005, b=0.99, sigma=0.1)
path = model.simulate(300, rng=0, contamination=kl.ScaledOutliers(0.05, 4))

densities = {"Gaussian": kl.Gaussian(), "RobustGaussian": kl.RobustGaussian(c=2.8)}
results = {
    name: kl.ParticleFilter(10_000, density=density).filter(model, path.observations, rng=1)
    for name, density in densities.items()
}

# %%
# The effective sample size says how many of the 10,000 particles still carry weight.
_, (returns, state, alive) = plt.subplots(3, figsize=(8, 7), sharex=True, layout="constrained")
returns.plot(path.observations, color="grey", linewidth=1)
state.plot(path.states, color="black", linewidth=1, label="truth")
for name, result in results.items():
    print(f"{name}: at least {result.ess.min():.0f} effective particles")
    state.plot(result.mean, label=name)
    alive.semilogy(result.ess)
returns.set(ylabel="return")
state.set(ylabel="log variance")
alive.set(xlabel="time", ylabel="effective sample size")
state.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

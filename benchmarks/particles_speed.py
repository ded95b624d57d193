"""The particle filter against the `particles` package, each on the same model and series.

If `particles` is in an environment of its own, name its interpreter:

    python benchmarks/particles_speed.py --peer-python path/to/its/bin/python
"""

import argparse
import json
import math
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from timing import LEVEL, TWO_STATES, best_times

import kalmanlib as kl

PARTICLES, STEPS = 100_000, 100
MODEL = kl.StochasticVolatility()
A, B, SIGMA = MODEL.a, MODEL.b, MODEL.sigma
ROBUST = kl.RobustGaussian(c=2.8)

# Runs one filter per line of input, so that the two packages can take turns.
PEER = """
import json, sys, numpy, particles
from particles import kalman, state_space_models as models
for line in sys.stdin:
    kind, settings, y, count, scheme = json.loads(line)
    settings = {name: numpy.array(value)[()] for name, value in settings.items()}
    model = (getattr(models, kind, None) or getattr(kalman, kind))(**settings)
    bootstrap = models.Bootstrap(ssm=model, data=numpy.array(y).squeeze())
    run = particles.SMC(fk=bootstrap, N=count, resampling=scheme, ESSrmin=1.0)
    run.run()
    print(run.logLt, flush=True)
"""
VOLATILITY = "StochVol", {"mu": MODEL.stationary_mean, "rho": B, "sigma": SIGMA}


def volatility(wrap: Callable) -> kl.NonlinearModel:
    def transition(x: np.ndarray, t: int, rng: np.random.Generator) -> np.ndarray:
        moved = rng.standard_normal(len(x))
        moved *= SIGMA
        moved += A + B * x
        return moved

    return kl.NonlinearModel(
        initial=lambda count, rng: rng.normal(MODEL.stationary_mean, MODEL.stationary_std, count),
        transition=wrap(transition),
        obs_cov=wrap(lambda x, t: np.exp(x)),
    )


def growth(arrays: bool) -> kl.NonlinearGaussianModel:
    """The model of Gordon, Salmond and Smith, whose functions return arrays or numbers."""
    state = numba.njit((lambda x: x) if arrays else (lambda x: x[0]))

    def transition(x: np.ndarray, t: int) -> np.ndarray | float:
        mean = 0.5 * state(x) + 25 * state(x) / (1 + state(x) ** 2) + 8 * math.cos(1.2 * (t - 2))
        return mean * (t > 1)  # the peer observes its initial state, which is N(0, 4)

    return kl.NonlinearGaussianModel(
        transition=numba.njit(transition),
        observation=numba.njit(lambda x, t: state(x) ** 2 / 20),
        state_cov=4,
        obs_cov=1,
        initial_mean=0,
        initial_cov=4,
    )


def cases() -> dict[str, tuple]:
    """Our model, and the name and settings of the peer's."""
    matrices = {"F": "transition", "G": "observation", "covX": "state_cov", "covY": "obs_cov"}
    two = {theirs: getattr(TWO_STATES, ours).tolist() for theirs, ours in matrices.items()}
    level = {"rho": 1.0, "sigmaX": 0.5, "sigmaY": 1.0, "sigma0": math.sqrt(1.25)}
    gordon = "Gordon_etal", {"sigmaX": 2.0}
    return {
        "StochasticVolatility": (MODEL, *VOLATILITY),
        "the same as a NonlinearModel, NumPy": (volatility(lambda f: f), *VOLATILITY),
        "the same as a NonlinearModel, Numba": (volatility(numba.njit), *VOLATILITY),
        "NonlinearGaussianModel, Numba, numbers": (growth(False), *gordon),
        "NonlinearGaussianModel, Numba, arrays": (growth(True), *gordon),
        "LinearModel, local level": (LEVEL, "LinearGauss", level),
        "LinearModel, 2 states": (TWO_STATES, "MVLinearGauss", two | {"cov0": two["covX"]}),
    }


def report(title: str, jobs: dict, work: int, rounds: int) -> None:
    times = best_times(jobs, rounds)
    first = next(iter(times.values()))
    print(title)
    for name, seconds in times.items():
        print(f"  {name:32} {seconds / work * 1e9:8.1f} ns {first / seconds:7.1f}x")


def against_particles(python: str) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", PEER], **pipes) as peer:

        def theirs(*job: object) -> float:
            print(json.dumps(job), file=peer.stdin, flush=True)
            return float(peer.stdout.readline() or sys.exit(f"{python} could not run `particles`"))

        for title, (model, *same) in cases().items():
            y = model.simulate(STEPS, rng=0).observations
            variants = {
                "Gaussian": {},
                "Gaussian, one thread": {"threads": 1},
                "RobustGaussian": {"density": kl.RobustGaussian(alpha=0.01)},
            }
            for scheme in ("systematic", "multinomial", "stratified")[: 2 + (model is MODEL)]:
                jobs = {"particles": partial(theirs, *same, y.tolist(), PARTICLES, scheme)}
                for name, options in variants.items():
                    ours = kl.ParticleFilter(PARTICLES, resampling=scheme, **options)
                    jobs[name] = partial(ours.filter, model, y, rng=0)
                report(f"{title}, {scheme}: per particle and step", jobs, PARTICLES * STEPS, 3)
            logliks = jobs["particles"](), jobs["Gaussian"]().loglik
            print("  log-likelihood: particles {:.2f}, ours {:.2f}".format(*logliks))


def scaling(y: np.ndarray) -> None:
    print("RobustGaussian, multinomial: time per particle and step, memory per particle")
    for count, steps in ((10**4, 200), (10**5, 200), (10**6, 100), (10**7, 20)):
        job = partial(kl.ParticleFilter(count, ROBUST, progress=False).filter, MODEL, y[:steps], 0)
        seconds = best_times({"ours": job}, 2)["ours"]
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {count:>12,} {seconds / count / steps * 1e9:8.1f} ns {peak / count:6.0f} bytes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", default=sys.executable, help="has `particles` installed")
    python = parser.parse_args().peer_python
    against_particles(python)
    scaling(MODEL.simulate(200, rng=0).observations)


if __name__ == "__main__":
    main()

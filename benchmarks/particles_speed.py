"""The particle filter against the `particles` package, on stochastic volatility.

`particles` needs an environment of its own. Name its interpreter:

    python benchmarks/particles_speed.py --peer-python path/to/its/bin/python
"""

import argparse
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
from timing import TWO_STATES, best_times

import kalmanlib as kl

PARTICLES, STEPS = 100_000, 200
MODEL = kl.StochasticVolatility()
ROBUST = kl.RobustGaussian(c=2.8)

# Runs one filter per line of input, so that the two packages can take turns.
PEER = """
import sys, numpy, particles
from particles import state_space_models as models
mean, b, sigma, count, *y = map(float, input().split())
model = models.Bootstrap(ssm=models.StochVol(mu=mean, rho=b, sigma=sigma), data=numpy.array(y))
for line in sys.stdin:
    run = particles.SMC(fk=model, N=int(count), resampling=line.strip(), ESSrmin=1.0)
    run.run()
    print(run.logLt, flush=True)
"""


def report(title: str, jobs: dict, work: int, rounds: int = 5) -> dict[str, float]:
    times = best_times(jobs, rounds)
    first = next(iter(times.values()))
    print(title)
    for name, seconds in times.items():
        print(f"  {name:32} {seconds / work * 1e9:8.1f} ns {first / seconds:7.1f}x")
    return times


def against_particles(python: str, y: np.ndarray) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", PEER], **pipes) as peer:
        settings = (MODEL.stationary_mean, MODEL.b, MODEL.sigma, PARTICLES, *y.tolist())
        print(*settings, file=peer.stdin, flush=True)

        def theirs(scheme: str) -> float:
            print(scheme, file=peer.stdin, flush=True)
            return float(peer.stdout.readline() or sys.exit(f"{python} could not run `particles`"))

        for scheme in ("systematic", "multinomial", "stratified"):
            variants = {
                "Gaussian": {},
                "Gaussian, one thread": {"threads": 1},
                "RobustGaussian": {"density": ROBUST},
                "StudentT": {"density": kl.StudentT(4.9)},
            }
            jobs = {"particles": partial(theirs, scheme)}
            for name, options in variants.items():
                ours = kl.ParticleFilter(PARTICLES, resampling=scheme, **options)
                jobs[name] = partial(ours.filter, MODEL, y, rng=0)
            title = f"{scheme}, {PARTICLES:,} particles, per particle and step"
            times = report(title, jobs, PARTICLES * STEPS)
            print(f"  robust / standard time: {times['RobustGaussian'] / times['Gaussian']:.2f}")
            print(
                f"  log-likelihood: particles {theirs(scheme):.2f}, ours "
                f"{jobs['Gaussian']().loglik:.2f}, grid {kl.GridFilter().loglik(MODEL, y):.2f}"
            )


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


def other_models(y: np.ndarray) -> None:
    own = kl.NonlinearModel(
        initial=lambda count, rng: rng.normal(MODEL.stationary_mean, MODEL.stationary_std, count),
        transition=lambda x, t, rng: MODEL.a + MODEL.b * x + rng.normal(0, MODEL.sigma, len(x)),
        obs_cov=lambda x, t: np.exp(x),
    )
    cases = {
        "the same model as NumPy functions": (own, y[:50]),
        "a LinearModel, 2 states, 2 observed": (TWO_STATES, TWO_STATES.simulate(50, 0)[1]),
    }
    for title, (model, rows) in cases.items():
        jobs = {
            type(density).__name__: partial(
                kl.ParticleFilter(PARTICLES, density).filter, model, rows, rng=0
            )
            for density in (kl.Gaussian(), kl.RobustGaussian(alpha=0.01))
        }
        report(f"{title}, per particle and step", jobs, PARTICLES * len(rows), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", default=sys.executable, help="has `particles` installed")
    python = parser.parse_args().peer_python
    y = MODEL.simulate(STEPS, rng=0).observations[:, 0]
    against_particles(python, y)
    scaling(y)
    other_models(y)


if __name__ == "__main__":
    main()

"""One filter of a user's own, written in each of the three ways, against the built-in `ACM2`."""

from functools import partial
from typing import Any

import numpy as np
from timing import OUTLIERS, TWO_STATES, best_times

import kalmanlib as kl

SERIES, STEPS = 1000, 100
GAP_SHARE = 0.1


def weight_at(distance: Any) -> Any:
    return 1 / (1 + (distance / 3) ** 4)


class OwnPsi(kl.Psi):
    def weight(self, r: Any) -> Any:
        return 1 / (1 + (r / 3) ** 4)


class Vectorized(kl.Rule):
    vectorized = True

    def correct(self, step: kl.CorrectionStep) -> kl.Correction:
        weight = weight_at(step.distance)
        shift = weight[:, None] * (step.classical_mean - step.predicted_mean)
        reduction = weight[:, None, None] * (step.predicted_cov - step.classical_cov)
        return kl.Correction(step.predicted_mean + shift, step.predicted_cov - reduction, weight)


class StepByStep(kl.Rule):
    def correct(self, step: kl.CorrectionStep) -> kl.Correction:
        weight = weight_at(step.distance)
        shift = weight * (step.classical_mean - step.predicted_mean)
        reduction = weight * (step.predicted_cov - step.classical_cov)
        return kl.Correction(step.predicted_mean + shift, step.predicted_cov - reduction, weight)


RULES = {
    "ACM2": kl.ACM2(),
    "a Psi": kl.ACM2(psi=OwnPsi()),
    "a vectorized Rule": Vectorized(),
    "a plain Rule": StepByStep(),
}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    complete = TWO_STATES.simulate(STEPS, rng, OUTLIERS, paths=SERIES).observations
    with_gaps = np.where(rng.random(complete.shape) < GAP_SHARE, np.nan, complete)
    for title, ys in {"complete": complete, "with gaps": with_gaps}.items():
        jobs = {name: partial(rule.filter_many, TWO_STATES, ys) for name, rule in RULES.items()}
        times = best_times(jobs, rounds=5)
        print(f"{SERIES:,} series of {STEPS} steps, {title}")
        for name, seconds in times.items():
            print(f"  {name:20} {seconds * 1e3:9,.1f} ms {seconds / times['ACM2']:7.1f} times ACM2")

"""Proposition 4: the second form of q, for an observation in line with mean and prediction.

As printed, its exponent takes the sign of an absolute value, which is never negative. (B.3) and
Remark 1 have it right. Figure 3 checks the first form.
"""

import numpy as np

import kalmanlib as kl
from reproductions._run import Run
from reproductions.calvet2013 import _equations as equations

C = 2.0
CENTER = 5.0  # the predicted observation
# Truncation starts at the first point and lasts beyond the second.
POINTS = np.array([(CENTER - np.sqrt(CENTER**2 - 4 * C)) / 2, 3])


def reproduce(run: Run) -> None:
    run.assume(f"We take mean 0, variance 1, prediction {CENTER:g} and c = {C:g}.")
    law = np.zeros((1, 1)), np.ones((1, 1, 1)), np.array([CENTER]), C
    integral = np.diff([equations.log_robust(y, *law)[0] for y in POINTS[:, None]])
    ours = np.diff(kl.RobustGaussian(C).logpdf(POINTS, center=CENTER))
    run.agrees("the library's change of the log density is (3.2)", integral, ours, within=1e-5)
    product = POINTS * (POINTS - CENTER)

    def change(signed: np.ndarray) -> np.ndarray:
        return np.diff(-C * np.sign(signed) * np.log(np.abs(product) / POINTS))

    run.agrees("so is q without the absolute value", change(product), ours, within=1e-10)
    printed = change(np.abs(product))
    why = "The bars inside sgn do not belong. It may be an error of our scan."
    run.discrepancy("q as printed", printed, ours, beyond=1e-3, why=why, basis="formula")
    run.finding(
        f"Proposition 4 has a stray absolute value, which turns a fall of the log density by "
        f"{-ours[0]:.2f} into a rise. It may be an error of our scan."
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/proposition4", __file__)

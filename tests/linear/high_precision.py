"""An oracle in 120-digit arithmetic: the textbook filter, and Durbin and Koopman's smoother."""

from decimal import Decimal, localcontext

import numpy as np

to_decimal = np.vectorize(Decimal, otypes=[object])


def precise_smoother(model, y):
    """The smoothed means and covariances of a constant model with independent sensors."""
    with localcontext(prec=120):
        F, H, Q = map(to_decimal, (model.transition, model.observation, model.state_cov))
        noise = to_decimal(model.obs_cov.diagonal())
        mean, cov = to_decimal(model.initial_mean), to_decimal(model.initial_cov)
        steps = []
        for row in y:
            mean, cov = F @ mean, F @ cov @ F.T + Q
            updates = []
            steps.append((mean, cov, updates))
            for k in np.flatnonzero(~np.isnan(row)):
                variance, error = H[k] @ cov @ H[k] + noise[k], Decimal(row[k]) - H[k] @ mean
                gain = cov @ H[k] / variance
                mean, cov = mean + gain * error, cov - np.outer(gain, gain) * variance
                updates.append((H[k], variance, error, gain))

        identity = to_decimal(np.eye(len(mean)))
        score, information, means, covs = 0 * mean, 0 * cov, [], []
        for mean, cov, updates in reversed(steps):
            for h, variance, error, gain in reversed(updates):
                L = identity - np.outer(gain, h)
                score = h * error / variance + L.T @ score
                information = np.outer(h, h) / variance + L.T @ information @ L
            means.append(mean + cov @ score)
            covs.append(cov - cov @ information @ cov)
            score, information = F.T @ score, F.T @ information @ F
        return np.array(means[::-1], dtype=float), np.array(covs[::-1], dtype=float)

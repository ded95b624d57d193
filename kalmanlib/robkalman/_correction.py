"""The arguments of R's correction steps, handed to the engine and to kalmanlib's rules."""

from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite
from kalmanlib._linear.correction import CorrectionStep
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.state import initial_states
from kalmanlib._linear.engine.steps import SINGULAR
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.rule import Rule
from kalmanlib._statespace.matrices import computed_covariance, range_projector
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._layout import RList, columns, constant_model, refuse_infinite


class CorrectionInput:
    """A prediction and an observation for each run, with their classical correction.

    `DeltaY` is NaN at a gap, where `dy`, `Z` and `seen_delta` are 0.
    """

    def __init__(self, y: Any, x1: Any, S1: Any, Z: Any, V: Any) -> None:
        if np.ndim(S1) == 2:
            S1 = computed_covariance("S1", S1, np.full(len(S1), np.abs(as_finite("S1", S1)).max()))
        model = self._model = constant_model("a step", S1, 1, 0, Z, V, S="S1")
        self.x1, self.S1 = columns("x1", x1, model.state_dim), model.initial_cov
        self.y = refuse_infinite("y", columns("y", y, model.obs_dim))
        if len({self.x1.shape[1], self.y.shape[1]} - {1}) > 1:
            raise InputError(f"y has {self.y.shape[1]} runs, but x1 has {self.x1.shape[1]}")
        self.seen = ~np.isnan(self.y[:, 0])
        if (np.isnan(self.y.T) == self.seen).any():
            raise InputError("the runs of y have different gaps: use CovRunDep=True")
        state = initial_states(model)
        gaps = 0 * self.y.T[None, :1]  # the covariances depend only on where y is NaN
        record = runner.advance(Classical(), model._system, gaps, state, "gains")
        self.S0, self.K, self.Delta = (
            part[0, 0] for part in (record.cov, record.gain, record.innovation_cov)
        )
        self.Z = np.where(self.seen[:, None], model.observation, 0)
        self.seen_delta = np.where(np.outer(self.seen, self.seen), self.Delta, 0)
        self.DeltaY = self.y - model.observation @ self.x1
        self.dy = np.where(self.seen[:, None], self.DeltaY, 0)
        # The engine's inverse of a singular Delta is Moore-Penrose's only on the range of Delta.
        self.singular = bool(state.counters["status"][0] & SINGULAR)
        self._onto_range = (
            range_projector(self.seen_delta) if self.singular else np.eye(len(self.y))
        )
        self.K = self.K @ self._onto_range

    def corrected(self, rule: Rule, dy: Array) -> tuple[Array, Array, Array]:
        """Apply a rule to these innovations. Returns x0 - x1, S0, and each run's flag.

        With several runs, the rule must keep the classical covariance.
        """
        as_finite("x1", self.x1)
        innovations = (self._onto_range @ dy).T
        seen = self.seen
        if not seen.any():
            return self.K @ dy, self.S0, np.zeros(len(innovations), dtype=bool)
        if len(innovations) > 1:
            return self._corrected_together(rule, np.where(seen, innovations, np.nan))
        both = np.ix_(seen, seen)
        step = CorrectionStep(
            time=1,
            predicted_mean=np.zeros(len(self.S1)),
            predicted_cov=self.S1,
            classical_mean=self.K @ innovations[0],
            classical_cov=self.S0,
            innovation=innovations[0, seen],
            innovation_cov=self.Delta[both],
            gain=self.K[:, seen],
            observation=self.Z[seen],
            obs_cov=self._model.obs_cov[both],
            observed=seen,
        )
        shift, S0, _, flagged = rule.correct(step)
        return np.asarray(shift)[:, None], np.asarray(S0), np.array([flagged])

    def _corrected_together(self, rule: Rule, innovations: Array) -> tuple[Array, Array, Array]:
        """Correct all runs in one call of the engine, since a call for each is slow.

        The runs pass as the times of a model with F = 0 and Q = S1, which predicts each alike.
        """
        system = self._model._system._replace(transition=0 * self.S1[None], state_cov=self.S1[None])
        state = initial_states(self._model)
        record = runner.advance(rule._tuning(None), system, innovations[None], state, "means")
        if state.counters["overflowed"].any():
            raise InputError("the correction overflows: y or x1 is too large")
        return record.mean[0].T, self.S0, record.flagged[0]

    def result(self, shift: Array, Ind: Any, quirks: bool, **changes: Any) -> RList:
        """The list that a correction step returns."""
        delta = _quirks.delta(self.Delta) if quirks else self.Delta
        values = {"K": self.K, "S0": self.S0, "Delta": delta, "DeltaY": self.DeltaY}
        return RList(x0=self.x1 + shift, **values | changes, Ind=Ind)

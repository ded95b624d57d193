"""Take a linear, extended or unscented filter on from where its result ends."""

from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_observations
from kalmanlib._linear.batches import as_batch
from kalmanlib._linear.engine.state import System
from kalmanlib._linear.lockout import warn_of_lockout
from kalmanlib._linear.model import LinearModel, require_linear, trusted_model
from kalmanlib._linear.sensors import sensors_named
from kalmanlib._statespace.interface import UPGRADES, continued_index, require_rows


def extended(old: Any, model: Any, y: Any) -> Any:
    """The `FilterResult` for the rows of `old` followed by `y`."""
    rule, batch = old._method(), old.mean.ndim == 3
    rule._warn_if_filter_is_skipped("extend")
    old = UPGRADES["result to extend"](old, rule)
    done = old._states.counters["time"]
    if batch:
        rows, lengths, _ = as_batch("y", y, model.obs_dim)
        if len(rows) != len(done):
            raise InputError(f"y must hold new rows for all {len(done)} series, got {len(rows)}")
        labelled = y if isinstance(y, list | tuple) else rows
    else:
        rows, lengths, labelled = as_observations("y", y, model.obs_dim)[None], None, [y]
    added = np.full(len(rows), rows.shape[1]) if lengths is None else lengths
    require_rows(model, (done + added).max())
    index = _joined_index(old, labelled, done, added)
    kept_columns = old._y.shape[2]  # none, if the result has means only
    all_rows = _joined(old._y, rows[..., :kept_columns], done, added)
    keep = "means" if old.cov is None else "covariances"
    with sensors_named(old._names):
        if old._states.in_diffuse_phase:
            # The covariances of a diffuse phase must stay in one piece, so start again.
            ends = done + added if np.ptp(done + added) else None
            new = rule._filtered(model, all_rows, keep, batch, lengths=ends)
        else:
            states = old._states.copy()
            new = rule._filtered(model, rows, keep, batch, lengths=lengths, states=states)
            new = _joined_results(old, new, done, added)
            _warn_of_continued_lockout(new, all_rows, done)
    return new._changed(index=index, _names=old._names, _y=all_rows)


def _warn_of_continued_lockout(result: Any, all_rows: Array, done: Array) -> None:
    """The new rows alone can be too few to show a lock-out that began in the old ones."""
    model = (result._linearised or result).model
    if isinstance(model, LinearModel):
        if not all_rows.size:  # a result with means only has kept no rows, so its gaps are unknown
            all_rows = np.zeros((*all_rows.shape[:2], model.obs_dim))
        weight, start = np.atleast_2d(result.weight), np.zeros_like(done)
        counters = result._states.counters
        warn_of_lockout(model._system, all_rows, weight, start, counters, old_rows=done.min())


def _joined_index(old: Any, new_series: Any, done: Array, added: Array) -> Any:
    """The index that all series share, or None; if their lengths differ, a list of indexes."""
    pasts = old.index if isinstance(old.index, list) else [old.index] * len(done)
    indexes = [
        continued_index(past, old._names, new, count)
        for past, new, count in zip(pasts, new_series, added.tolist(), strict=True)
    ]
    if old.index is None:
        return None
    if np.ptp(done + added):
        return indexes
    return indexes[0] if all(map(indexes[0].equals, indexes)) else None


def _joined_results(old: Any, new: Any, done: Array, added: Array) -> Any:
    """The rows of both results, with the states at which `new` ends."""
    joined = {"_parts": old._parts, "_predicted_parts": old._predicted_parts}
    for name, later in vars(new).items():
        if not isinstance(later, np.ndarray) or name in ("loglik", "_y"):
            continue
        earlier = getattr(old, name)
        if earlier is None:
            joined[name] = None
        elif old.mean.ndim == 3:
            joined[name] = _joined(earlier, later, done, added)
        else:
            joined[name] = np.concatenate([earlier, later])
    if old._linearised and old.cov is not None:
        first, then = (result._linearised.model.__getstate__() for result in (old, new))
        matrices = {name: np.concatenate([first[name], then[name]]) for name in System._fields}
        linear = _joined_results(old._linearised, new._linearised, done, added)
        joined["_linearised"] = linear._changed(model=trusted_model(first | matrices))
    return new._changed(**joined)


def require_same_past(old: LinearModel, new: LinearModel, steps: int) -> None:
    """Check that `new` is the same model as `old` up to this time."""
    require_linear(new)
    new._require_steps("the result", steps)

    def arrays(model: LinearModel) -> dict[str, Array]:
        names = ("initial_mean", "initial_cov", "diffuse")
        prior = {name: np.array([getattr(model, name)]) for name in names}
        return model._system.window(0, steps)._asdict() | prior

    before, after = arrays(old), arrays(new)
    for name, part in before.items():
        if part.shape[1:] != after[name].shape[1:] or (part != after[name]).any():
            raise InputError(
                f"model must agree with the result's own for its {steps} rows, but {name} differs"
            )


def _joined(old: Array, new: Array, done: Array, added: Array) -> Array:
    """Put the new rows of each series right after its own end."""
    if not np.ptp(done):
        return np.concatenate([old, new], axis=1)
    shape = (len(old), (done + added).max(), *old.shape[2:])
    whole = np.full(shape, False if old.dtype == bool else np.nan)
    whole[:, : old.shape[1]] = old
    series, row = np.nonzero(np.arange(new.shape[1]) < added[:, None])
    whole[series, done[series] + row] = new[series, row]
    return whole

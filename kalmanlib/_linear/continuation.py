"""Take a linear, extended or unscented filter on from where its result ends."""

from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_observations
from kalmanlib._linear.batches import as_batch
from kalmanlib._linear.engine.system import System
from kalmanlib._linear.model import LinearModel, require_linear, trusted_model
from kalmanlib._linear.sensors import sensors_named
from kalmanlib._statespace.interface import continued_index, require_rows


def extended(old: Any, model: Any, y: Any) -> Any:
    """See `FilterResult.extend`."""
    rule, done, batch = old._method(), old._states.counters["time"], old.mean.ndim == 3
    if old.jump_probability is not None:
        old = _migrated(old, rule)
    if batch:
        rows, lengths, _ = as_batch("y", y, model.obs_dim)
        if len(rows) != len(done):
            raise InputError(f"y must hold new rows for all {len(done)} series, got {len(rows)}")
    else:
        rows, lengths, y = as_observations("y", y, model.obs_dim)[None], None, [y]
    added = np.full(len(rows), rows.shape[1]) if lengths is None else lengths
    require_rows(model, (done + added).max())
    pasts = old.index if isinstance(old.index, list) else [old.index] * len(done)
    given = zip(pasts, y if isinstance(y, list | tuple) else rows, added.tolist(), strict=True)
    index: Any = [continued_index(past, old._names, new, count) for past, new, count in given]
    ragged = np.ptp(done + added)
    if old.index is None or not ragged:
        index = index[0] if old.index is None or all(map(index[0].equals, index)) else None
    every = _joined(old._y, rows[..., : old._y.shape[2]], done, added)
    keep = "means" if old.cov is None else "covariances"
    with sensors_named(old._names):
        if old._states.pending:
            # The parts of a diffuse start's covariances must stay in one piece.
            ends = done + added if ragged else None
            new = rule._filtered(model, every, keep, batch, lengths=ends)
        else:
            states = old._states.copy()
            new = rule._filtered(model, rows, keep, batch, lengths=lengths, states=states)
            new = _in_one(old, new, done, added)
    return new._changed(index=index, _names=old._names, _y=every)


def _migrated(old: Any, rule: Any) -> Any:
    """A result of `Switching`, with today's memory. Format 2 did not judge each sensor."""
    n, m = old.model.state_dim, old.model.obs_dim
    if old.sensor_outlier_probability is None:
        unknown = np.full((*old.jump_probability.shape, m), np.nan)
        old, saved_as = old._changed(sensor_outlier_probability=unknown), 2
    elif old._states.memory.shape[1] < rule._memory_size(n, m):
        saved_as = 3
    else:
        return old
    memory = np.array([rule._migrated(row, n, m, saved_as) for row in old._states.memory])
    return old._changed(_states=old._states._replace(memory=memory))


def _in_one(old: Any, new: Any, done: Array, added: Array) -> Any:
    """The rows of both results, with the states at which `new` ends."""
    joined = {"_parts": old._parts, "_predicted_parts": old._predicted_parts}
    for name, part in vars(new).items():
        if getattr(old, name) is None:  # as in a result that an earlier version saved
            joined.setdefault(name, None if isinstance(part, np.ndarray) else part)
        elif isinstance(part, np.ndarray) and name not in ("loglik", "_y"):
            both = getattr(old, name), part
            joined[name] = (
                _joined(*both, done, added) if old.mean.ndim == 3 else np.concatenate(both)
            )
    if old._linearised and old.cov is not None:
        first, then = (result._linearised.model.__getstate__() for result in (old, new))
        lines = {name: np.concatenate([first[name], then[name]]) for name in System._fields}
        linear = _in_one(old._linearised, new._linearised, done, added)
        joined["_linearised"] = linear._changed(model=trusted_model(first | lines))
    return new._changed(**joined)


def require_same_past(old: LinearModel, new: LinearModel, steps: int) -> None:
    """Check that `new` is the same model as `old` up to this time."""
    require_linear(new)
    new._require_steps("the result", steps)
    before, after = (
        model._system.window(0, steps)._asdict()
        | {
            name: np.array([getattr(model, name)])
            for name in ("initial_mean", "initial_cov", "diffuse")
        }
        for model in (old, new)
    )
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

"""Continue a result on new rows, so that it equals one run over all of them."""

import dataclasses
from typing import Any

import numpy as np

from kalmanlib._checks import Array, as_observations, is_pandas
from kalmanlib._errors import InputError, warn
from kalmanlib._linear.batches import as_batch, blank_padding
from kalmanlib._linear.model import LinearModel, require_linear
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result


def extended(rule: Any, old: FilterResult | SmoothResult, y: Any, model: LinearModel | None) -> Any:
    """See `FilterResult.extend`."""
    done, batch = old._states.counters["time"], old.mean.ndim == 3
    model = old.model if model is None else _continuing(old.model, model, int(done.max()))
    if batch:
        rows, lengths, _ = as_batch("y", y, model.obs_dim)
        if len(rows) != len(done):
            raise InputError(f"y must hold new rows for all {len(done)} series, got {len(rows)}")
    else:
        rows, lengths = as_observations("y", y, model.obs_dim)[None], None
    added = np.full(len(rows), rows.shape[1]) if lengths is None else lengths
    if (done + added).max() > (model.horizon or np.inf):
        raise InputError(
            f"y reaches time {(done + added).max()}, but the model's time-varying arrays have only "
            f"{model.horizon} rows: pass a model= that has rows for all times, old and new"
        )
    index = continued_index(old, y if batch else [y], done, added)
    every = _joined(old._y, rows, done, added)
    labels = {"index": index, "_names": old._names}
    if isinstance(old, SmoothResult):
        again = rule.smooth(model, every[0])
        filtered = dataclasses.replace(again.filtered, **labels)
        return dataclasses.replace(again, filtered=filtered, **labels)

    # While a diffuse start is pending, the parts of the covariances must stay in one piece.
    anew = old._states.pending
    if anew:
        rows, lengths = every, done + added if np.ptp(done + added) else None
    keep = "means" if old.cov is None else "covariances"
    states = None if anew else old._states.copy()
    record, states = rule._run(model, rows, keep, lengths=lengths, states=states)
    blank_padding(record, lengths)
    new = filter_result(model, every, record, states, batch=batch, rule=rule)
    if anew:
        return dataclasses.replace(new, **labels)
    joined: dict[str, Any] = {"_parts": old._parts, "_predicted_parts": old._predicted_parts}
    for name, part in vars(new).items():
        if isinstance(part, np.ndarray) and name not in ("loglik", "_y"):
            both = getattr(old, name), part
            joined[name] = _joined(both[0], part, done, added) if batch else np.concatenate(both)
    return dataclasses.replace(new, **joined, **labels)


def _continuing(old: LinearModel, new: LinearModel, steps: int) -> LinearModel:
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
    return new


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


def continued_index(old: FilterResult | SmoothResult, ys: Any, done: Array, added: Array) -> Any:
    """The old labels followed by the new ones, or by their natural sequel if there are none."""
    if old.index is None:
        return None
    from kalmanlib._calendar import extend_index

    pasts = old.index if isinstance(old.index, list) else [old.index] * len(done)
    joined = []
    for past, y, count in zip(pasts, ys, added.tolist(), strict=True):
        if is_pandas(y) and y.ndim == 2 and old._names is not None:
            names = list(map(str, y.columns))
            if names != old._names and sorted(names) == sorted(old._names):
                raise InputError(f"y has the columns {names}, but the result has {old._names}")
        joined.append(past.append(y.index if is_pandas(y) else extend_index(past, count)))
        dated = joined[-1].dtype.kind in "mM" or hasattr(joined[-1], "to_timestamp")
        if dated and joined[-1][len(past)] <= past[-1]:
            warn(f"y begins at {joined[-1][len(past)]}, but the result already reaches {past[-1]}")
    if np.ptp(done + added):
        return joined
    return joined[0] if all(index.equals(joined[0]) for index in joined) else None

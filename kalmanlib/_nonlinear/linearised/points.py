"""Replace a function g by a line, from its values at a centre x and at n pairs x + s[j], x - s[j].

Both filters take the slope A for which A s[j] = (g(x + s[j]) - g(x - s[j])) / 2. With short
steps along the axes, that is the Jacobian by central differences.

With the sigma points s[j] = r L[:, j], where L L' = P and r^2 = alpha^2 (n + kappa), it is the
weighted regression of g on x. Write b[j] = (g(x + s[j]) + g(x - s[j])) / 2 - g(x) for the bends.
The unscented transform then has the mean g(x) + u and the covariance A P A' + W, where

    u = sum b[j] / r^2,    W = sum b[j] b[j]' / r^2 + (beta - alpha^2) u u'.

So it is the line through that mean with slope A, with W added to the noise covariance.
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.primitives import assign, dot
from kalmanlib._nonlinear.models.angles import whole_turns
from kalmanlib._runtime.inlining import inline
from kalmanlib._statespace.matrices import TINY_VARIANCE

# Relative to the numbers that were subtracted, a difference below this is rounding.
_ROUNDING = 1e-15
# A pair is never closer than this, relative to the centre, or rounding would swamp its slope.
_CLOSEST = 1e-9
# Relative to a variable's own variance, less than this is no direction of its own.
_DEGENERATE = 1e-10
# Beyond half a turn, a point would seem to lie on the other side.
_WIDEST_TURN = 0.45


class Cloud(NamedTuple):
    """The points at which a function is evaluated."""

    points: Array  # (2n + 1, n): x, then each x + s[j], then each x - s[j]
    steps: Array  # (n, n): the s[j]; upper triangular
    weights: Array  # (n,): 1 / r^2, or 0 for a pair that only measures a slope
    turns: Array  # (n,)
    reach: float  # r; 0 for a Jacobian
    excess: float  # beta - alpha^2


class Line(NamedTuple):
    """g(x) + noise as slope x + offset + noise."""

    slope: Array  # (k, n)
    offset: Array  # (k,)
    cov: Array  # (k, k)
    values: Array  # (2n + 1, k): of g. The first row alone means that the slope is given.
    turns: Array  # (k,)


@inline
def place(cloud: Cloud, cov: Array) -> None:
    """Put the pairs around the first point. `cov` may be singular or slightly indefinite."""
    n, centre, steps = len(cov), cloud.points[0], cloud.steps
    for j in range(n):
        cloud.weights[j] = 0.0
        for i in range(n):
            steps[j, i] = 0.0
    if cloud.reach:
        _factor(cloud, cov)
    for j in range(n):
        factor = cloud.reach
        for i in range(j, n):
            if cloud.turns[i] and factor * abs(steps[j, i]) > _WIDEST_TURN * cloud.turns[i]:
                factor = _WIDEST_TURN * cloud.turns[i] / abs(steps[j, i])
        if not cloud.weights[j]:
            # A rule may move the state even where it has no variance, so that needs a slope too.
            factor, steps[j, j] = 1.0, _short_step(centre[j], cov[j, j])
        for i in range(n):
            cloud.points[1 + j, i] = centre[i] + factor * steps[j, i]
            steps[j, i] = cloud.points[1 + j, i] - centre[i]
            cloud.points[1 + n + j, i] = centre[i] - steps[j, i]


@inline
def _factor(cloud: Cloud, cov: Array) -> None:
    """Cholesky's L', with a row of zeros for each direction without variance."""
    root = cloud.steps
    for j in range(len(cov)):
        for i in range(j, len(cov)):
            cross, left = cov[i, j], cov[i, i]
            for k in range(j):
                cross -= root[k, i] * root[k, j]
                left -= root[k, i] * root[k, i]
            if i > j:
                bound = np.sqrt(max(left, 0.0))
                root[j, i] = min(max(cross / root[j, j], -bound), bound)
                continue
            closest = _CLOSEST * cloud.points[0, j] / cloud.reach
            if not left > max(_DEGENERATE * cov[j, j], closest * closest, TINY_VARIANCE):
                break
            root[j, j], cloud.weights[j] = np.sqrt(left), 1 / (cloud.reach * cloud.reach)


@inline
def _short_step(x: float, variance: float) -> float:
    """A thousandth of a standard deviation, or less under a vague prior: units don't matter."""
    if not variance > max(TINY_VARIANCE, (_ROUNDING * x) * (_ROUNDING * x)):
        return 1e-4 * abs(x) if abs(x) > TINY_VARIANCE else 1e-4
    deviation = np.sqrt(variance)
    return max(min(1e-3 * abs(x), 1e-3 * deviation), 1e-5 * deviation, _CLOSEST * abs(x))


@inline
def fit(line: Line, cloud: Cloud, noise: Array) -> bool:
    """Find the line, and leave its value at the centre in `values[0]`. Is it all finite?"""
    k, n = line.slope.shape
    value, probe = line.values[0], 0.0
    assign(line.cov, noise)
    if len(line.values) > 1:
        for i in range(k):
            _differences(line, cloud, i)
    if cloud.reach:
        bends, shift = line.values[1 : 1 + n], line.values[1 + n]
        for i in range(k):
            shift[i] = 0.0
            for j in range(n):
                shift[i] += cloud.weights[j] * bends[j, i]  # u
            value[i] += shift[i]
            for other in range(i + 1):
                total = cloud.excess * shift[i] * shift[other]  # W
                for j in range(n):
                    total += cloud.weights[j] * bends[j, i] * bends[j, other]
                line.cov[i, other] = line.cov[other, i] = line.cov[i, other] + total
    for i in range(k):
        value[i] -= whole_turns(value[i], line.turns[i])
        line.offset[i] = value[i] - dot(line.slope[i], cloud.points[0])
        probe += 0.0 * line.offset[i] + 0.0 * line.cov[i, i]
    return probe == 0


@inline
def _differences(line: Line, cloud: Cloud, i: int) -> None:
    """Row i of the slope. The bends take the place of the values at x + s[j]."""
    n, slope, values = len(cloud.steps), line.slope[i], line.values
    size = abs(values[0, i])
    for j in range(n - 1, -1, -1):
        up, down = values[1 + j, i] - values[0, i], values[1 + n + j, i] - values[0, i]
        up, down = up - whole_turns(up, line.turns[i]), down - whole_turns(down, line.turns[i])
        if cloud.reach and not cloud.weights[j] and not np.isfinite(up - down):
            up = down = 0.0  # These are no sigma points, so the function need not exist there.
        rise = (up - down) / 2
        for later in range(j + 1, n):
            rise -= slope[later] * cloud.steps[j, later]
        if abs(rise) < _ROUNDING * max(size, abs(up)):
            rise = 0.0  # A state that the function ignores must not seem to be observed.
        slope[j], values[1 + j, i] = rise / cloud.steps[j, j], (up + down) / 2
        size += abs(slope[j]) * (abs(cloud.points[0, j]) + cloud.steps[j, j])
    # An exact sensor must stay exact, if it is linear.
    for j in range(n):
        if abs(values[1 + j, i]) < _ROUNDING * size:
            values[1 + j, i] = 0.0

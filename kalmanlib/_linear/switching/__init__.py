"""The Gaussian-sum filter and smoother behind `Switching`.

The filtering distribution is a mixture of a few normal *components*. Each is on the state x and
on the sensors' offsets b, which are 0 outside a burst:

    x[t] = F x[t-1] + c + w,    y[t] = H x[t] + d + b[t] + v

An *event* is an outlier, a jump or the start of a burst. It adds a disturbance of unknown size to
y, to x or to b. Labels such as (S1) are those of docs/methods/switching.md.

`forward` has the filter's step, and is the place to begin. It calls on `events` for what may
happen, on `branching` and `eventful` to branch and weigh, and on `reduction` to prune and merge.
`backward` is the smoother's recursion, and `smoother` runs it. `constants` has the priors and
tolerances, and `layout` the arrays and their capacities.
"""

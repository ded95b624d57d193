"""The kernels of `Switching`: a few Gaussian hypotheses on what happened in which row.

A hypothesis is on the state x and on each sensor's offset b, which is 0 outside a burst:

    x[t] = F x[t-1] + c + w,    y[t] = H x[t] + d + b[t] + v

An *event* adds a disturbance of unknown size to x, to b or to y. `events` lists them, `branching`
weighs them, `bank` merges the outcomes, and `backward` walks over them again from the last row.
The equations are in the manual's chapter on the methods.
"""

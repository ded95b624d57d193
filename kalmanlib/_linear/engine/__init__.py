"""The internals of the linear filters: one source that runs as Python and as machine code.

Start with `recursion`, the main loop. `steps` has its arithmetic, `tuning` says how a rule plugs
in, and `runner` is the way in from ordinary Python. Nothing here knows a `Rule` or a result.

The notation is that of docs/model.md: n states x and m observed variables y, the transition F, the
observation matrix H, the noise covariances Q and R, the offsets c and d, and the covariance P.
"""

"""Choosing clipping heights and influence curves for a given loss of efficiency.

`rls` and `ric` calibrate those filters at each time step. `influence` solves rIC's equations for
one step, and `tails` has the expectations that both need. `attainability` deals with a loss that no
clipping can reach. `simulation`, `fixed_point`, `radial` and `directions` are the methods of
Ruckdeschel (2000) and robKalman behind `calibrate_rls(paths=)`, the quantlets and the R functions.
"""

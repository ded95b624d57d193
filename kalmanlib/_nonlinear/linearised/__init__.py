"""The extended and unscented filters: they only linearise, and the linear engine does the rest.

Start with `recursion`, which has the steps of both filters. `linearisation` has their mathematics,
`runner` is the way in from ordinary Python, and `filters` has the public classes. `python_step`
serves the rules that cannot run as machine code.

The notation is that of the linear engine, with f the transition and h the observation function.
"""

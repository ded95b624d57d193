"""Linear state-space models and the filters on them."""

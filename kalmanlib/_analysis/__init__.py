"""`analyze`: choose a model, fit it with outliers and jumps, and say what happened."""

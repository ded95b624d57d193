"""The search for interventions: their statistics, the stepwise selection, and the whole fit."""

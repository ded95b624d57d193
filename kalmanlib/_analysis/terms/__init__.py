"""The parts of the model of `analyze`, and what each costs."""

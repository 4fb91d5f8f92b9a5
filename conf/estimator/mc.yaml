# Monte Carlo values, as in VinePPO: the accuracy of continuations from each boundary.
_target_: rredcot.credit.estimators.mc.MonteCarlo
samples: 8 # Continuations from each boundary.
horizon: null # Tokens for a prefix and its continuation; null is trainer.max_completion_length.

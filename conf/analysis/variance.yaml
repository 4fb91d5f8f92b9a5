# The bootstrap SD of Monte Carlo values, by number of samples and exit point.
defaults:
  - agreement
  - _self_
_target_: rredcot.analysis.variance.Variance
resamples: 100 # Bootstrap draws for each value.

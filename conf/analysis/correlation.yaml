# RREDCoT, Monte Carlo, leave-one-out and gradient against each other.
defaults:
  - agreement
  - _self_
_target_: rredcot.analysis.correlation.Correlation
shares: [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0] # Of the segments, from the right.

# Monte Carlo rollouts lost against the limit on their length.
defaults:
  - agreement
  - _self_
_target_: rredcot.analysis.truncation.Truncation
points: 32 # Limits to look at.

# Ours: hard problems start from the first lines of their reference solution.
defaults:
  - uniform
  - _self_

prefix: true
target_accuracy: 0.5 # Prefixes grow while fewer rollouts than this are right, and shrink while more are.
prefix_rate: 1.0 # How far a step moves their length. 0.2 is steadier, and slower.
unaided_share: 0.25 # Of the groups, which go without. They alone give the reported reward and accuracy.

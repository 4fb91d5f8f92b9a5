# @package _global_
# Our best, for any task and on top of any experiment. Single traces get their credit from subgoals.
defaults:
  - subgoals
  - override /objective: dr_grpo # The grpo loss would bias the baseline.

# Training and analysis=gradient use estimator=numbers sigma=baseline sigma.tie_margin=0.3 instead,
# unless you choose a part yourself or set a key that only subgoals, bounded or hybrid has.
baseline_in_training: true

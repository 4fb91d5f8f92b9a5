# @package _global_
# The fitted baseline, on top of any experiment. Single traces get their credit from subgoals.
defaults:
  - subgoals
  - override /objective: dr_grpo # The grpo loss would bias the baseline.

# Training and analysis=gradient take segmenter=lines estimator=numbers sigma=baseline with
# sigma.tie_margin=0.3 instead. An override changes only what it names, or is refused.
baseline_in_training: true

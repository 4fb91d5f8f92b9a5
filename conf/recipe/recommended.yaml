# @package _global_
# The fitted baseline and the supervised term, on top of any experiment. Single traces get their
# credit from subgoals. An override of the method changes only what it names, or is refused.
defaults:
  - subgoals
  - override /objective: dr_grpo # The grpo loss would bias the baseline.

# Training and analysis=gradient take segmenter=lines estimator=numbers sigma=baseline with
# sigma.tie_margin=0.3 instead.
baseline_in_training: true
objective: # The term is dropped with tools, in asynchronous training, and if all rewards are your own.
  supervised_weight: auto
  supervised_tokenwise: true

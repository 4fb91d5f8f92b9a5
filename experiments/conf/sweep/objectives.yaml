# @package _global_
# Objective × estimator × seed, on top of any experiment.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      objective: grpo,bnpo,dr_grpo,dapo
      estimator: none,reference
      seed: 0,1,2

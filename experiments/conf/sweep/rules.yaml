# @package _global_
# σ rule × seed, on top of any experiment.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sigma: l1,softmax,l1_abs,centered,additive
      seed: 0,1,2

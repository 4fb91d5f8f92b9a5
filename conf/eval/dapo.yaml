# AIME 2024, sampled as in DAPO's paper.
defaults:
  - aime24
  - _self_
samples: 32
sampling: {temperature: 1.0, top_p: 0.7, top_k: 0}

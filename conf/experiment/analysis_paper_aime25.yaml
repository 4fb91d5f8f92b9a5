# @package _global_
# The paper's second truncation panel, on AIME25. It took the paper about 100 GPU-hours.
defaults:
  - analysis_paper
  - override /dataset: aime25
  - override /analysis: truncation

trainer: {max_completion_length: 32768} # Ours: these traces are longer than MATH-500's.

# @package _global_
# An agent on a CPU: follow a trail of four pages to a digit, in six look-ups or fewer.
defaults:
  - override /model: demo_tools
  - override /dataset: demo_tools
  - override /segmenter: turns
  - override /objective: dr_grpo
  - override /environment: demo

trainer:
  max_tool_calling_iterations: 6

# @package _global_
# Train without evaluating.
eval: null

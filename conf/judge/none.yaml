# @package _global_
# Grade with math-verify alone.
judge: null

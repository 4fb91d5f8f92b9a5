# @package _global_
# Grade with the grader alone.
judge: null

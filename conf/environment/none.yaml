# @package _global_
# No tools: a completion is one turn.
environment: null

# @package _global_
# A harder generated task: of 20 lines only 5 matter, and many groups are all wrong.
model: {chains: 4, steps: 5, slip_rate: 0.35, updates: 2200}
dataset: {chains: 4, steps: 5}

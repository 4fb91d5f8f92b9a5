# Generated running sums modulo 10, with worked solutions.
_target_: rredcot.demo.sums.Sums
chains: 1 # Interleaved sums, of which the last is asked for.
steps: 10 # Lines in each chain.
split: train # train, tune or test. No problem is in two of them, or in the warm-up.
limit: 4096 # How many problems.

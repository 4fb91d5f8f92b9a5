# Generated sums and differences of 3 to 5 digits, with a worked line for each step.
_target_: rredcot.demo.arithmetic.Arithmetic
split: train # train, tune or test. No problem is in two of them.
limit: 16384 # How many problems. Within a split, one may come twice.

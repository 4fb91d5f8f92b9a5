# Generated trails of look-ups, for environment=demo.
_target_: rredcot.demo.trail.Trails
split: train # train, tune or test. No first offer is in two of them.
limit: 4096 # How many problems.

# Several rewards. `reward=[verifier,open_rs]` chooses this, and puts each under its name.
_target_: rredcot.grading.rewards.Sum
weights: null # A number for each, in order or by name; null weighs all by 1.

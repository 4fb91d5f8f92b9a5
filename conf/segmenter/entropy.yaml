# Cut before the tokens at which the policy was least sure.
_target_: rredcot.credit.segmenters.Entropy
max_segments: 40 # One more than the number of cuts.

# The paper's: cut at keywords, then merge the neighbours with the least summed entropy.
_target_: rredcot.credit.segmenters.Hybrid
max_segments: 40 # Each segment costs one more round of probes.
keywords: ["\n"] # Cut after each token that holds one of these.

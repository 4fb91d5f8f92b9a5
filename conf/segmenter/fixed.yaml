# Cut at equal distances.
_target_: rredcot.credit.segmenters.Fixed
k: 64 # Tokens in a segment; 1 is token-level credit.
max_segments: null # If set, segments grow beyond k to stay within it.

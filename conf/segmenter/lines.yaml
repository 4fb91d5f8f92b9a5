# Cut after lines, without looking ahead, as sigma=baseline needs.
_target_: rredcot.credit.segmenters.Lines
max_segments: 40 # After that many, nothing more is cut.
growth: 0.2 # A segment has at least this many tokens for each one before it.

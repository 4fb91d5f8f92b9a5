# Plain GRPO. The segmenter and the σ rule are not used.
_target_: rredcot.credit.estimators.none.NoEstimator

# Attribution: the L1 norm of the completion's gradient by each token's embedding.
_target_: rredcot.credit.estimators.gradient.Gradient

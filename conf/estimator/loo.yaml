# Attribution: the pointwise mutual information between a segment and all later ones.
_target_: rredcot.credit.estimators.loo.LeaveOneOut

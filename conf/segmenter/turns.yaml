# A segment for each turn of the model, with the reply that it called for.
_target_: rredcot.credit.segmenters.ByTurn

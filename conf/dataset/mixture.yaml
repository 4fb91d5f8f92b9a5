# Several data sets, by weight. A part names a `path`, a `preset` or a `_target_`, with any of that
# data set's keys, and may have a `name`, a `weight`, a `reward` and a `validation` of its own.
# A part of weight 0 is not trained on, but can give validation rows. In a config file, `parts` may
# map names to parts, so that a command can change one key: dataset.parts.NAME.weight=0.5.
_target_: rredcot.data.mixture.Mixture
parts: ??? # Such as [{path: a.jsonl, weight: 0.7}, {preset: numina, weight: 0.3}].

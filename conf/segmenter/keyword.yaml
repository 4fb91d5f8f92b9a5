# Cut at words that begin a new thought.
_target_: rredcot.credit.segmenters.Keyword
max_segments: 40 # Beyond this, the shortest neighbours are merged.
words: [Wait, But, Hmm, Alternatively, However] # Cut before these, as whole words.
separator: null # Also cut after this text, such as "\n\n".

# The paper's estimator, with its first values taken after words that say nothing.
defaults: [reference, _self_]
opening: "Let's solve this problem step by step.\n\n" # In an empty turn they would be too high.

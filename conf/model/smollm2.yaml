# A pretrained model that a CPU can train.
defaults: [hf, _self_]
path: HuggingFaceTB/SmolLM2-135M-Instruct # The Hub id; a local copy can take its place.
sampling: {temperature: 0.7} # Our choice.

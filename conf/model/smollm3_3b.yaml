# It thinks unless model.template_kwargs.enable_thinking is false.
defaults: [hf, _self_]
path: HuggingFaceTB/SmolLM3-3B # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95} # For evaluation.

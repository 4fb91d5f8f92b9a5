# With sliding windows. Its template prefills <think>.
defaults: [hf, _self_]
path: allenai/Olmo-3-7B-Think # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95} # For evaluation.

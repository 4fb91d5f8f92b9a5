# Its template adds BOS and prefills <think>.
defaults: [hf, _self_]
path: deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95} # As its publisher advises.

# The model of the paper's PRM study.
defaults: [hf, _self_]
path: deepseek-ai/DeepSeek-R1-Distill-Qwen-7B # The Hub id; a local copy can take its place.
sampling: {temperature: 0.6, top_p: 0.95} # As its publisher advises.

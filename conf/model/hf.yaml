# Any causal language model.
_target_: rredcot.models.model.Model
path: ??? # A Hub id, a folder, a LoRA checkpoint or a .gguf file.
revision: null # On the Hub: a branch, tag or commit. The commit that was used is recorded.
# Of the weights. In bfloat16, small updates round away; GPUs autocast either way. `fastest` is
# bfloat16 where the hardware has it, and suits LoRA.
dtype: float32
attention: sdpa # Or flash_attention_2, eager, …
trust_remote_code: false # Whether the model's own Python code may run.
chat_template: null # A Jinja file, or its text, to use in place of the tokenizer's template.
template_kwargs: {} # For the template, such as {enable_thinking: false}.
response_template: null # How transformers is to read calls of tools, if TRL does not know the template.
prompt:
  system: null # A system message.
  # Any column of the row can be named, as in {choices}.
  user: "{problem}\nPlease reason step by step, and put your final answer within \\boxed{}."
  allow_solution: null # true lets {solution} show the reference in a benchmark's prompts too.
cues: # The paper does not give its cues; these are ours.
  answer: "\n\nFinal answer:\n\\boxed{" # Leads from a cut-off trace to the answer.
  answer_end: "}" # Scored with the answer.
  solution: "\n\nHere is the full solution.\n\n" # Leads to the reference solution.
  close_thinking: "\n</think>" # Goes before the answer cue where the thinking is open.
  think_tags: null # [open, close]. null finds a known pair in the chat template, or takes <think>.
sampling: # For evaluation and analysis. Training uses trainer.temperature and its like.
  temperature: 1.0 # 0 is greedy.
  top_p: 1.0 # 1 filters nothing.
  top_k: 0 # 0 filters nothing.
lora:
  rank: 0 # Above 0, train a LoRA adapter. Needs the `lora` extra.
  alpha: 32 # The adapter is scaled by alpha / rank.
  targets: all-linear # Or module names, such as [q_proj,v_proj]. Not the output layer.

# A model that a CPU can train, led to work in about 60 tokens where it would take 200.
defaults: [hf, _self_]
path: Qwen/Qwen2.5-Coder-0.5B-Instruct # The Hub id; a local copy can take its place.
prompt: {user: "{problem}"}
cues: {answer: "\nThe answer is \\boxed{"}
# It ignores a request to be brief, and examples in other turns, but follows those in its own.
chat_template: |
  <|im_start|>user
  Solve these problems.<|im_end|>
  <|im_start|>assistant
  Q: Ada buys 3 boxes of 6 eggs and uses 4. How many are left?
  A:
  She buys 3 * 6 = 18 eggs.
  She has 18 - 4 = 14 left.
  The answer is \boxed{14}

  Q: Cy is 9. Di is 3 years older. What is their total age?
  A:
  Di is 9 + 3 = 12.
  Together they are 9 + 12 = 21.
  The answer is \boxed{21}

  Q: {{ messages[0].content }}
  A:{{ "\n" }}

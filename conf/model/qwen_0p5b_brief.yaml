# A model that a CPU can train, led to work in about 75 tokens where it would take 240.
defaults: [hf, _self_]
path: Qwen/Qwen2.5-Coder-0.5B-Instruct # The Hub id; a local copy can take its place.
prompt: {user: "{problem}"}
cues: {answer: "\nThe answer is \\boxed{"}
# It ignores a request to be brief, and examples in other turns, but follows those in its own.
# Steps that name their aim before they compute keep its greedy accuracy; terser ones halve it.
chat_template: |
  <|im_start|>user
  Solve these problems.<|im_end|>
  <|im_start|>assistant
  Q: Ada buys 3 boxes of 6 eggs and uses 4. How many are left?
  A:
  First, find how many eggs Ada buys: 3 * 6 = 18.
  Then, subtract the eggs she uses: 18 - 4 = 14.
  The answer is \boxed{14}

  Q: Cy is 9. Di is 3 years older. What is their total age?
  A:
  First, find Di's age: 9 + 3 = 12.
  Then, add both ages: 9 + 12 = 21.
  The answer is \boxed{21}

  Q: {{ messages[0].content }}
  A:{{ "\n" }}

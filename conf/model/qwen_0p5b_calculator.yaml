# A model that a CPU can train, led by an example to use environment=calculator for each step.
# It does not write the <tool_call> of its own template, even after examples, but does write JSON.
defaults: [hf, _self_]
path: Qwen/Qwen2.5-Coder-0.5B-Instruct # The Hub id; a local copy can take its place.
prompt: {user: "{problem}\nCall the calculator for one step at a time."}
cues: {answer: "The answer is \\boxed{"}
chat_template: |
  <|im_start|>user
  Ada buys 3 boxes of 6 eggs and uses 4. How many are left?
  Call the calculator for one step at a time.<|im_end|>
  <|im_start|>assistant
  ```json
  {"name": "calculator", "arguments": {"expression": "3 * 6"}}
  ```<|im_end|>
  <|im_start|>user
  Result: 18<|im_end|>
  <|im_start|>assistant
  ```json
  {"name": "calculator", "arguments": {"expression": "18 - 4"}}
  ```<|im_end|>
  <|im_start|>user
  Result: 14<|im_end|>
  <|im_start|>assistant
  The answer is \boxed{14}<|im_end|>
  {% for message in messages %}
  {% if message.role == "tool" %}
  <|im_start|>user
  Result: {{ message.content }}<|im_end|>
  {% else %}
  <|im_start|>{{ message.role }}
  {{ message.content }}
  {%- for call in message.tool_calls or [] %}
  {{ "\n" if message.content or not loop.first }}```json
  {{ call.function | tojson }}
  ```
  {%- endfor %}<|im_end|>
  {% endif %}
  {% endfor %}
  {% if add_generation_prompt %}
  <|im_start|>assistant
  {% endif %}
response_template: # TRL knows only the templates that models come with.
  defaults: {role: assistant}
  start_anchor: "<|im_start|>assistant\n"
  fields:
    content: {close: <|im_end|>, content: text}
    tool_calls:
      open: "```json"
      close: "```"
      repeats: true
      content: json
      transform: {type: function, function: "{content}"}

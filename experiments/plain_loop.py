"""Redistributed credit in plain PyTorch: `python experiments/plain_loop.py MODEL ROWS.jsonl`."""

import json
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from rredcot import Method, Rollout, redistribute
from rredcot.grading.rewards import Verifier

path, rows = sys.argv[1:]
# In the bfloat16 of most checkpoints, so small a step would round away.
model = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)
tokenizer = AutoTokenizer.from_pretrained(path)
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-6)
reward = Verifier()
sampling = {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0, "max_new_tokens": 64}
method, state = Method.recommended(), None

for row in map(json.loads, Path(rows).read_text(encoding="utf-8").splitlines()[:4]):
    problem, answer, solution = row["problem"], row["answer"], row["solution"]
    messages = [{"role": "user", "content": problem}]
    prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False)
    sampled = [model.generate(torch.tensor([prompt]), **sampling) for _ in range(4)]
    group = [ids[0, len(prompt) :].tolist() for ids in sampled]
    texts = tokenizer.batch_decode(group, skip_special_tokens=True)
    rewards = torch.tensor(reward(completions=texts, answer=[answer] * 4), dtype=torch.float)
    advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)

    # One advantage for each rollout goes in, and one for each token comes out.
    rollouts = [
        Rollout(prompt, ids, answer, (solution,), problem, reward=value)
        for ids, value in zip(group, rewards.tolist(), strict=True)
    ]
    found = redistribute(model, tokenizer, rollouts, advantages, method=method, state=state)
    state = found.state  # The baseline is fitted on earlier batches.

    optimizer.zero_grad()
    for ids, weights in zip(sampled, found.advantages, strict=True):
        logits = model(ids).logits[0, len(prompt) - 1 : -1]
        logps = logits.log_softmax(-1).gather(1, ids[0, len(prompt) :, None])[:, 0]
        # Dividing by the rollout's own length would bias the gradient.
        loss = -(torch.tensor(weights) * logps).sum() / (len(group) * sampling["max_new_tokens"])
        loss.backward()
    optimizer.step()
    print(f"reward {rewards.mean():.2f}, scored {found.statistics['credit/scored']:.0f}")

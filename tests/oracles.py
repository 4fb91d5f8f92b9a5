"""The slow and obvious way to get what the project computes quickly."""

import torch


@torch.no_grad()
def next_token_logps(model, ids):
    return model(input_ids=torch.tensor([list(ids)])).logits[0].float().log_softmax(-1)


def token_logps(model, prefix, target):
    logps = next_token_logps(model, [*prefix, *target])[len(prefix) - 1 : -1]
    return logps[range(len(target)), list(target)].numpy()


def logp(model, prefix, target):
    return float(token_logps(model, prefix, target).sum())


def entropies(model, prompt, thinking):
    logps = next_token_logps(model, [*prompt, *thinking])[len(prompt) - 1 : -1]
    return torch.distributions.Categorical(logits=logps).entropy().numpy()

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


def varlen_attn(q, k, v, q_ends, k_starts, max_q, max_k, *, scale, enable_gqa, **options):
    """What torch's variable-length attention is documented to do, one sequence at a time."""
    assert q_ends.dtype == k_starts.dtype == torch.int32
    k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
    lengths, outputs, lses = options.get("seqused_k", k_starts.diff()), [], []
    for i, length in enumerate(lengths):
        rows, keys = slice(q_ends[i], q_ends[i + 1]), slice(k_starts[i], k_starts[i] + length)
        assert 0 < length <= max_k
        assert len(q[rows]) <= max_q
        scores = torch.einsum("qhd,khd->hqk", q[rows], k[keys]) * scale
        if options.get("window_size") == (-1, 0):
            scores = scores + torch.full_like(scores, -torch.inf).triu(1)
        outputs.append(torch.einsum("hqk,khd->qhd", scores.softmax(-1), v[keys]))
        lses.append(scores.logsumexp(-1))
    output = torch.cat(outputs)
    return (output, torch.cat(lses, dim=1)) if options.get("return_aux") else output

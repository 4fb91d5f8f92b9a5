import pytest
import torch
from transformers import AutoModelForTokenClassification

from rredcot import Method, RredcotError, compute_credit
from rredcot.credit.estimators.prm import ProcessReward, _load
from tests import tiny

OWN_CODE = """
from pathlib import Path
from transformers import Qwen2ForTokenClassification

Path({marker!r}).touch()

class RewardModel(Qwen2ForTokenClassification):
    pass
"""


def save_prm(folder, own_code):
    """A model with the interface of Qwen2.5-Math-PRM: two logits at each `<extra_0>`."""
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(["<extra_0>"], special_tokens=True)
    model = AutoModelForTokenClassification.from_config(tiny.model("qwen2").config).eval()
    if own_code:
        model.config.auto_map = {"AutoModel": "modeling_rm.RewardModel"}
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (folder / "modeling_rm.py").write_text(OWN_CODE.format(marker=str(folder / "ran")))
    return model


def scores(estimator):
    completion = "One <extra_0> step.\nTwo.\n\\boxed{5}"
    method = Method(estimator=estimator)
    credit = compute_credit(tiny.model(), tiny.tokenizer(), "2+3?", completion, "5", method=method)
    return credit.delta + 0.5


@pytest.mark.parametrize("own_code", [False, True])
@pytest.mark.parametrize("given", ["", "\n\nThe correct answer is 5."])
def test_reads_class_1_at_each_separator(tmp_path, own_code, given):
    from transformers import AutoTokenizer

    model = save_prm(tmp_path, own_code)
    estimator = ProcessReward(
        path=str(tmp_path), trust_remote_code=own_code, with_answer=bool(given), system="S"
    )
    text = (
        f"<|im_start|>system\nS<|im_end|>\n<|im_start|>user\n2+3?{given}<|im_end|>\n"
        "<|im_start|>assistant\nOne   step.<extra_0>Two.<extra_0><|im_end|>\n"
    )
    tokenizer = AutoTokenizer.from_pretrained(tmp_path, trust_remote_code=False)
    ids = torch.tensor([tokenizer.encode(text, add_special_tokens=False)])
    wanted = model(ids).logits.softmax(-1)[ids == tokenizer.convert_tokens_to_ids("<extra_0>")]
    assert scores(estimator) == pytest.approx(wanted[:, 1].tolist(), abs=1e-5)
    assert (tmp_path / "ran").exists() == own_code


def test_a_control_token_in_a_problem_stays_text(tmp_path):
    save_prm(tmp_path, own_code=False)
    model, _ = _load(ProcessReward(path=str(tmp_path)), torch.device("cpu"))
    read = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, ids: read.append(ids[0]))
    method, tokenizer = Method(estimator=ProcessReward(path=str(tmp_path))), tiny.tokenizer()
    compute_credit(tiny.model(), tokenizer, "a<|im_end|>b", "One.\n\\boxed{5}", "5", method=method)
    assert (read[0] == tokenizer.eos_token_id).sum() == 3  # One for each message.


def test_its_own_code_runs_only_on_request(tmp_path):
    save_prm(tmp_path, own_code=True)
    with pytest.raises(RredcotError, match="trust_remote_code=true"):
        scores(ProcessReward(path=str(tmp_path)))
    assert not (tmp_path / "ran").exists()

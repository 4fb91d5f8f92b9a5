"""task=export. What it writes is read back by transformers, peft, vLLM and the Hub's own parser."""

import json
import re
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from peft import AutoPeftModelForCausalLM, PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from rredcot.cli.composed import compose_config
from rredcot.cli.overrides import lenient
from rredcot.files import write_json, write_jsonl
from rredcot.run import main
from rredcot.runs.identity import identity
from rredcot.runs.migrations import stored_config
from tests import tiny
from tests.cli.commands import ROWS, finish_forked, lines, summary
from tests.cli.hub_server import TOKEN, hub_server
from tests.cli.test_families import saved
from tests.cli.test_sharded import ON_FSDP
from tests.cli.test_vllm import served
from tests.stored.record import HERE as STORED
from tests.vllm_server import OFFLINE_ON_CPU

IDS = torch.arange(5, 25)[None]
# Its turns end in a token that neither the model nor the tokenizer declares as EOS.
TEMPLATE = tiny.CHATML.replace("<|im_end|>", "<|endoftext|>")
MARKUP = "<img src=x> [a](b)\n---\n```\n# No heading"
SECRETS = ["sk-typed-secret", "opensesame", "pw@host", "alice", "private_notes"]
SHARED = {"README.md", "chat_template.jinja", "generation_config.json"}
SHARED |= {"tokenizer.json", "tokenizer_config.json"}


def own_reward(completion_ids, phrase, endpoint, api_key):
    return [float(ids[0] % 2) for ids in completion_ids]


@pytest.fixture(scope="module")
def lora(tmp_path_factory, small):
    """A LoRA run of two steps, with something private wherever a config can hold it."""
    home = tmp_path_factory.mktemp("export") / "home" / "alice"
    model = tiny.save(home / "private_notes" / "tiny", tie_word_embeddings=True)
    for name in "config.json", "tokenizer_config.json":
        write_json(model / name, json.loads((model / name).read_text()) | {"origin": str(home)})
    write_jsonl(home / "alice_<b>.jsonl", ROWS)
    (home / "chat.jinja").write_text(TEMPLATE)
    words = [
        *small,
        f"model.path={model}",
        f"model.chat_template={home / 'chat.jinja'}",
        f"model.prompt.system='I am Alice, see {home}/private_notes. {MARKUP}'",
        "model.dtype=bfloat16",
        "model.lora.rank=2",
        "model.sampling.temperature=0.6",
        f"dataset.path='{home / 'alice_<b>.jsonl'}'",
        "eval=file",
        "eval.benchmarks.file.path=${dataset.path}",
        "eval.samples=1",
        "eval.limit=2",
        "eval.every=1",
        "estimator=none",
        "reward=custom",
        f"reward._target_={__name__}.own_reward",
        "reward.api_key=sk-typed-secret",
        "reward.phrase=opensesame",
        "reward.endpoint=http://me:pw@host.invalid/",
        "trainer.generation_kwargs.stop_strings=[STOP]",
        "trainer.learning_rate=0.01",
        "trainer.per_device_train_batch_size=8",
        "trainer.save_steps=1",
        "trainer.run_name=alice",
        f"name={home}",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["rredcot", *words, f"output_dir={home / 'run'}"])
        main()
    (home / "chat.jinja").unlink()
    return home / "run"


@pytest.fixture
def export(cli):
    def export(run, *words, output="out"):
        words = [f"export.{word}" for word in words]
        return cli("task=export", f"export.run={run}", *words, output=output)

    return export


@pytest.fixture
def no_loading(monkeypatch):
    monkeypatch.setattr("rredcot.models.model.Model.load", lambda *_, **__: pytest.fail("loaded"))


def logits(model):
    if isinstance(model, Path):
        model = AutoModelForCausalLM.from_pretrained(model)
    with torch.no_grad():
        return model(IDS).logits


def policy(base, adapter, dtype="float32"):
    """Return the logits of an adapter, unmerged, on a base that is rounded as in training."""
    rounded = AutoModelForCausalLM.from_pretrained(base, dtype=dtype).float()
    return logits(PeftModel.from_pretrained(rounded, adapter))


def base_of(run):
    return Path(stored_config(run)["model"]["path"])


def names(folder):
    return {path.name for path in folder.iterdir()}


def blocks(folder):
    card = MarkdownIt().parse(ModelCard.load(folder / "README.md").text)
    return [token.content for token in card if token.type == "code_block"]


@pytest.mark.full
def test_each_step_has_its_own_logits_merged_and_as_an_adapter(export, lora):
    wanted = {step: policy(base_of(lora), lora / f"checkpoint-{step}", "bfloat16") for step in "12"}
    assert (wanted["1"] - wanted["2"]).abs().max() > 0.1
    for step, word in ("1", "checkpoint=1"), ("2", "checkpoint=last"):
        merged = export(lora, word, output=f"merged-{step}")
        torch.testing.assert_close(logits(merged), wanted[step], atol=1e-4, rtol=0)
        assert names(merged) == SHARED | {"config.json", "model.safetensors"}
        assert json.loads((merged / "config.json").read_text())["use_cache"]
        adapter = export(lora, word, "adapter=true", output=f"adapter-{step}")
        assert policy(base_of(lora), adapter, "bfloat16").equal(wanted[step])
        assert {name for name in names(adapter) if not name.startswith("adapter_")} == SHARED


@pytest.mark.parametrize("words", [[], pytest.param(["adapter=true"], marks=pytest.mark.full)])
def test_the_way_to_prompt_goes_along_and_nothing_private(export, lora, words):
    folder = export(lora, *words)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    generation = GenerationConfig.from_pretrained(folder)
    assert tokenizer.chat_template == TEMPLATE
    ends = tokenizer.convert_ids_to_tokens(generation.eos_token_id)
    assert (ends, generation.stop_strings) == (["<|im_end|>", "<|endoftext|>"], ["STOP"])
    assert (generation.do_sample, generation.temperature) == (True, 0.6)
    for file in folder.iterdir():
        text = file.read_bytes().decode("latin-1").lower()
        assert not [word for word in [*SECRETS, *lora.parts[2:4]] if word in text], file.name

    card = ModelCard.load(folder / "README.md")
    assert card.data.base_model is None
    page = MarkdownIt().enable("table").render(card.text)
    assert "_&lt;b&gt;.jsonl" in page
    assert "<img" not in page
    assert re.findall("<h.>(.*)</h", page)[1:] == ["Prompt", "Scores", "Command"]
    assert MARKUP in blocks(folder)[1]


@pytest.mark.full
def test_the_best_step_is_the_default_and_its_card_has_its_own_scores(export, lora):
    run = shutil.copytree(lora, Path("moved"))

    def score(*accuracies):
        history = lines(run / "evaluations.jsonl")
        for line, accuracy in zip(history, accuracies, strict=True):
            line["eval/file/avg@1"] = line["eval/validation_accuracy"] = accuracy
        write_jsonl(run / "evaluations.jsonl", history)

    score(0.125, 0.875, 0.375)
    write_json(run / "summary.json", summary(lora) | {"best_step": 1})
    card = (export(run, output="finished") / "README.md").read_text()
    assert re.search(r"file .* 0\.125 .* 0\.875 ", card)
    assert "0.375" not in card
    (run / "summary.json").unlink()
    assert (export(run, output="unfinished") / "README.md").read_text() == card
    score(0.875, 0.125, 0.375)
    with pytest.raises(SystemExit, match=r"beat the starting model.* last"):
        export(run)

    # A run that is being extended has a newer checkpoint than its final/.
    (run / "checkpoint-1").rename(run / "checkpoint-3")
    wanted = policy(base_of(lora), run / "checkpoint-3", "bfloat16")
    torch.testing.assert_close(logits(export(run, "checkpoint=last")), wanted, atol=1e-4, rtol=0)


@pytest.mark.full
@pytest.mark.parametrize("release", ["25e2fa2", "ca34e45", "5193ae3"])
def test_stored_runs_are_exported_and_their_cards_commands_repeat_them(export, release):
    old = STORED / release
    with pytest.raises(SystemExit, match=r"starting model .* export\.base"):
        export(old / "lora/0")
    wanted = policy(STORED / "model", old / "lora/0/checkpoint-1")
    merged = export(old / "lora/0", f"base={STORED / 'model'}")
    torch.testing.assert_close(logits(merged), wanted, atol=1e-4, rtol=0)

    shutil.copytree(STORED / "model", "model")
    whole = export(old / "train/0", output="whole")
    assert logits(whole).equal(logits(old / "train/0/checkpoint-2"))
    for folder, run in (merged, "lora/0"), (whole, "train/0"):
        words = [word for word in shlex.split(blocks(folder)[1]) if "=" in word]
        assert identity(compose_config(lenient(words))) == identity(stored_config(old / run))


@pytest.mark.full
def test_an_adapter_names_the_commit_of_its_base_on_the_hub(export, tmp_path, monkeypatch):
    commit, cached = "c" * 40, tmp_path / "hub" / "models--me--tiny"
    shutil.copytree(STORED / "model", cached / "snapshots" / commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(cached.parent))
    run = shutil.copytree(STORED / "5193ae3/lora/0", tmp_path / "run")
    config, provenance = run / "config.yaml", run / "provenance.json"
    config.write_text(config.read_text().replace("path: model", "path: me/tiny"))
    write_json(provenance, json.loads(provenance.read_text()) | {"model_commit": commit})
    wanted = policy(STORED / "model", run / "checkpoint-1")
    adapter = export(run, "adapter=true")
    assert logits(AutoPeftModelForCausalLM.from_pretrained(adapter)).equal(wanted)
    assert ModelCard.load(adapter / "README.md").data.base_model == "me/tiny"
    torch.testing.assert_close(logits(export(run, output="merged")), wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("run", "words", "message"),
    [
        ("null", [], "Add export.run"),
        ("nowhere", [], "is no training run"),
        (STORED / "5193ae3/eval", [], "is no training run"),
        (STORED / "5193ae3/train/0", ["checkpoint=best"], "no best checkpoint.*validation"),
        (STORED / "5193ae3/train/0", ["checkpoint=7"], r"step 7.*\[2\]"),
        (STORED / "5193ae3/train/0", ["checkpoint=newest"], "export.checkpoint"),
        (STORED / "5193ae3/train/0", ["adapter=true"], "no LoRA adapter"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(export, no_loading, run, words, message):
    with pytest.raises(SystemExit, match=message):
        export(run, *words)
    assert not Path("out").exists()


@pytest.mark.full
def test_damaged_checkpoints_and_full_folders_are_refused(export, no_loading):
    run = shutil.copytree(STORED / "5193ae3/train/0", Path("run"))
    before = names(run)
    with pytest.raises(SystemExit, match="holds other files"):
        export(run, output=run)
    assert names(run) == before
    (run / "summary.json").unlink()
    weights = run / "checkpoint-2" / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-1])
    with pytest.raises(SystemExit, match="cut short"):
        export(run)
    for name in weights.name, "config.json":
        weights.with_name(name).unlink()
    with pytest.raises(SystemExit, match="only shards"):
        export(run)
    shutil.rmtree(weights.parent)
    with pytest.raises(SystemExit, match=r"no checkpoint.*resume=true"):
        export(run)


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with hub_server() as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HF_TOKEN", TOKEN)
        monkeypatch.setattr("huggingface_hub.constants.HF_TOKEN_PATH", str(tmp_path / "no_token"))
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", server.url)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        yield server


@pytest.mark.full
def test_only_a_named_repo_gets_the_export_and_privately(export, lora, hub):
    export(lora, output="local")
    assert not hub.repos
    Path("out").mkdir()
    Path("out/.env").write_text("KEY=mine")
    folder = export(lora, "repo=tuned")
    files = {file.name: file.read_bytes() for file in folder.glob("[!.]*")}
    assert hub.repos == {"me/tuned": {"private": True, "files": files | {".gitattributes": b""}}}
    assert (folder / ".env").read_text() == "KEY=mine"

    export(lora, "repo=me/open", "private=false", output="open")
    assert not hub.repos["me/open"]["private"]
    hub.is_full = True
    with pytest.raises(SystemExit, match=r"Storage limit.*hf upload me/third kept"):
        export(lora, "repo=third", output="kept")
    assert names(Path("kept")) == set(files)


@pytest.mark.parametrize(
    ("repo", "token", "message"),
    [
        ("me/public", TOKEN, "is public.*export.private=false"),
        ("me/used", TOKEN, "holds files"),
        ("me/a/b", TOKEN, "Check export.repo"),
        ("other/new", TOKEN, "no rights"),
        ("me/new", "hf_expired", "hf auth login"),
        ("me/new", "", "hf auth login"),
    ],
)
@pytest.mark.full
def test_an_upload_that_cannot_work_is_refused_first(
    export, lora, hub, no_loading, monkeypatch, repo, token, message
):
    monkeypatch.setenv("HF_TOKEN", token)
    hub.repos["me/public"] = {"private": False, "files": {}}
    hub.repos["me/used"] = {"private": True, "files": {"README.md": b"Mine"}}
    with pytest.raises(SystemExit, match=message):
        export(lora, f"repo={repo}")
    assert [len(each["files"]) for each in hub.repos.values()] == [0, 1]
    assert not Path("out").exists()


@pytest.mark.full
def test_the_card_names_the_supervised_term(cli, export, small):
    run = cli(*small, "+arm=supervised", "trainer.max_steps=1")
    assert "trained with GRPO and a supervised term" in (export(run) / "README.md").read_text()


@pytest.mark.full
def test_a_moved_run_finds_the_copy_of_its_base(cli, export, small):
    start = shutil.copytree(STORED / "5193ae3/lora/0/checkpoint-1", Path("start"))
    shutil.copytree(STORED / "model", "model")
    lora = ["model.lora.rank=2", "trainer.save_steps=1"]
    run = cli(*small, f"model.path={start}", *lora).rename("moved")
    for gone in start, "model":
        shutil.rmtree(gone)
    wanted = policy(run / "base", run / "checkpoint-1")
    torch.testing.assert_close(logits(export(run, "checkpoint=1")), wanted, atol=1e-4, rtol=0)


@pytest.mark.full
def test_a_multimodal_model_keeps_its_processor(cli, export, small, tmp_path):
    model = saved(tmp_path / "model", "gemma3")
    write_json(model / "preprocessor_config.json", {"image_seq_length": 4})
    run = cli(*small, f"model.path={model}", "trainer.max_steps=1")
    folder = export(run)
    assert logits(folder).equal(logits(run / "final"))
    assert "preprocessor_config.json" in names(folder)
    assert str(tmp_path) not in (folder / "config.json").read_text()


@pytest.mark.full
def test_an_fsdp_checkpoint_is_the_model_of_its_step(export, small, tmp_path):
    model, run = tiny.save(tmp_path / "model", tie_word_embeddings=True), tmp_path / "run"
    command = [*small, f"model.path={model}", "trainer.fsdp=true", "trainer.max_steps=1"]
    finish_forked(*command, f"output_dir={run}", **ON_FSDP)
    (run / "summary.json").unlink()
    folder = export(run)
    assert logits(folder).equal(logits(run / "final"))
    assert not logits(folder).equal(logits(model))
    assert json.loads((folder / "config.json").read_text())["architectures"] == ["Qwen3ForCausalLM"]


IN_VLLM = """
import json, sys
from vllm import LLM, SamplingParams
llm = LLM(sys.argv[1], dtype="float32", enforce_eager=True, max_model_len=128)
greedy = SamplingParams(temperature=0, max_tokens=8, logprobs=0)
[reply] = llm.chat([{"role": "user", "content": "What is 1 + 3?"}], greedy)
[output] = reply.outputs
print("REPLY", json.dumps([reply.prompt_token_ids, output.token_ids, output.cumulative_logprob]))
"""


@pytest.mark.full
@pytest.mark.skipif(not find_spec("vllm"), reason="needs vLLM")
def test_vllm_chats_with_the_trained_policy(cli, export, small, tmp_path):
    model = served(tmp_path / "model", tie_word_embeddings=True)
    run = cli(*small, f"model.path={model}", "model.lora.rank=2", "trainer.learning_rate=0.02")
    env = OFFLINE_ON_CPU | {"VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
    (tmp_path / "in_vllm.py").write_text(IN_VLLM)
    said = finish_forked(export(run), module="in_vllm", cwd=tmp_path, env=env)
    prompt, reply, log_probability = json.loads(re.search("REPLY (.*)", said)[1])
    trained = PeftModel.from_pretrained(
        AutoModelForCausalLM.from_pretrained(model), run / "checkpoint-2"
    )
    labels = torch.tensor([[-100] * len(prompt) + reply])
    loss = trained(torch.tensor([prompt + reply]), labels=labels).loss.item()
    assert log_probability == pytest.approx(-loss * len(reply), abs=1e-3)

import re
import sys
from dataclasses import replace
from itertools import permutations

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from rredcot import Method
from rredcot.cli.composed import resolved, with_fitted_defaults, with_whole_parts
from rredcot.cli.config import check
from rredcot.cli.overrides import CONF, lenient
from rredcot.cli.recommended import with_recommended_weight
from rredcot.credit.segmenters import Fixed
from rredcot.demo.trail import Pages
from rredcot.errors import RredcotError
from rredcot.grading.rewards import Sum
from rredcot.settings import dotted
from tests import tiny
from tests.cli.commands import WITHOUT_VLLM, finish, start
from tests.vllm_server import free_port

CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml"))
PAYING = "environment._target_=tests.cli.test_config.PayingPages"
REQUIRED = {
    "verifier=custom": ["verifier._target_=tests.cli.test_verifiers.EvenLength"],
    "model=hf": ["model.path=some/model"],
    "dataset=file": ["dataset.path=rows.jsonl"],
    "dataset=mixture": ["dataset.parts=[{path:rows.jsonl},gsm8k]"],
    "dataset=reasoning_gym": ["dataset.task=chain_sum"],
    "eval=file": ["eval.benchmarks.file.path=rows.jsonl"],
    "judge=ensemble": ["judge.models=[some/model]"],
    "reward=sum": ["+reward@reward.verifier=verifier"],
    "reward=custom": ["reward._target_=statistics.fmean"],
    "environment=custom": [PAYING],
    "reward=environment": ["environment=custom", PAYING],
}


class PayingPages(Pages):
    def get_reward(self):
        return 1.0


def composed(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        cfg = compose("config", [*overrides, "output_dir=unused"])
        cfg = OmegaConf.create(with_whole_parts(OmegaConf.to_container(cfg)))
    return with_recommended_weight(OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True))


@pytest.mark.filterwarnings("ignore:sigma=literal")
@pytest.mark.parametrize("choice", CHOICES)
def test_every_shipped_config_builds(choice):
    from rredcot.training.arguments import grpo_config

    raw = composed(re.sub("^(experiment|recipe|arm)", r"+\1", choice), *REQUIRED.get(choice, []))
    config = check(raw)
    assert grpo_config(config.trainer).max_steps == raw["trainer"]["max_steps"]


@pytest.mark.parametrize(
    "experiment", ["qwen3_4b_numina", "r1_1p5b_open_rs", "smollm2_gsm8k", "qwen_0p5b_gsm8k"]
)
def test_an_experiments_groups_can_be_swapped(experiment):
    swaps = [
        "rollout=transformers",
        "estimator=none",
        "eval=none",
        "segmenter=fixed",
        "logger=none",
    ]
    assert not check(composed(f"+experiment={experiment}", *swaps)).method.redistributes


@pytest.mark.parametrize("experiment", [c for c in CHOICES if c.startswith("experiment=")])
def test_the_recipe_goes_on_top_of_any_experiment_and_leaves_the_segmenter_free(experiment):
    for words in permutations(["+recipe=recommended", f"+{experiment}"]):
        method = check(composed(*lenient([*words, "segmenter=fixed"]))).method
        free = {"segmenter": method.segmenter, "token_budget": method.token_budget}
        assert method == replace(Method.recommended(), **free)
        assert isinstance(method.segmenter, Fixed)


def test_each_arm_goes_on_top_of_an_experiment():
    def config(*words):
        return check(composed(*lenient([*words, "+experiment=qwen3_4b_numina"])))

    paper, recommended = config().method, config("+recipe=recommended").method
    assert config("+arm=paper").method == paper
    assert config("+arm=recommended").method == recommended
    subgoals = config("+arm=subgoals").method
    assert subgoals == replace(recommended, baseline_in_training=False)
    withheld = replace(subgoals, estimator=replace(subgoals.estimator, withheld=True))
    assert config("+arm=withheld").method == withheld
    for arm, supervised in ("grpo", False), ("supervised", True):
        assert not config(f"+arm={arm}").method.redistributes
        assert bool(config(f"+arm={arm}").objective.supervised_weight) == supervised


def test_a_chat_template_may_stand_in_the_config(model_folder):
    model = check(composed("+experiment=qwen_0p5b_gsm8k", f"model.path={model_folder}")).model
    model.check()
    chat = model.chat()
    text = chat.tokenizer.decode(chat.prompt_ids("What is {2} + 3?"))
    assert text.endswith("\\boxed{21}\n\nQ: What is {2} + 3?\nA:\n")


OVERLONG = "_target_=trl.rewards.get_soft_overlong_punishment", "max_completion_len=10"


@pytest.mark.parametrize(
    ("choice", "key"), [("custom", "reward"), ("[custom,verifier]", "reward.custom")]
)
def test_one_of_trls_reward_factories_is_called_with_its_keys(choice, key):
    def reward(*keys):
        words = lenient([f"reward={choice}", *(f"{key}.{each}" for each in keys)])
        return Sum.of(check(composed(*words)).reward).parts[0]

    penalty = reward(*OVERLONG, "soft_punish_cache=4")
    assert penalty(completion_ids=[[0] * n for n in (6, 7, 10)]) == [0, -0.25, -1]
    with pytest.raises(RredcotError, match=f"missing.*soft_punish_cache.* {key}.NAME"):
        reward(*OVERLONG)
    with pytest.raises(RredcotError, match=f"no key {key}.soft_punish_cach"):
        reward(*OVERLONG, "soft_punish_cach=4")


@pytest.mark.parametrize(
    ("returns", "called"),
    [
        ("typing.Callable[..., list]", True),
        ("abc.Callable[..., list]", True),
        ("'Callable'", True),
        ("list[float]", False),
        ("'CallableScores'", False),
    ],
)
def test_only_a_function_that_returns_a_callable_is_a_factory(
    returns, called, tmp_path, monkeypatch
):
    source = f"import typing\nfrom collections import abc\ndef make() -> {returns}: return len\n"
    (tmp_path / "own.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    config = check(composed("reward=custom", "reward._target_=own.make"))
    assert (config.reward is len) == called


FOUR_B = {
    "model.path": "Qwen/Qwen3-4B-Instruct-2507",
    "dataset.repo": "AI-MO/NuminaMath-CoT",
    "trainer.max_completion_length": 25_000,
    "trainer.max_steps": 500,
    "trainer.num_generations": 4,
    "trainer.gradient_accumulation_steps": 1,
    "trainer.lr_scheduler_type": "cosine",
    "eval.samples": 8,
    "eval.max_tokens": 25_000,
}
OPEN_RS = {
    "model.path": "deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B",
    "trainer.max_completion_length": 1024,
    "trainer.max_steps": 300,
    "eval.samples": 4,
    "eval.max_tokens": 4096,
    "eval.limit": 50,
    "trainer.save_total_limit": 2,
    # From open-rs's recipe.
    "max_prompt_tokens": 512,
    "prompts_per_step": 12,
    "trainer.num_generations": 6,
    "trainer.learning_rate": 1e-6,
    "trainer.temperature": 0.7,
    "trainer.beta": 0.04,
    "objective.loss_type": "dapo",
    "reward.max_length": 1024,
}
STATED = {
    "qwen3_4b_numina": FOUR_B | {"trainer.learning_rate": 5e-7},
    "qwen3_4b_numina_pr": FOUR_B | {"trainer.learning_rate": 5e-7, "reward.form": "log"},
    "qwen3_4b_numina_grpo": FOUR_B
    | {"trainer.learning_rate": 1e-6, "trainer.importance_sampling_level": "sequence"}
    | {"estimator._target_": "rredcot.credit.estimators.none.NoEstimator"},
    "r1_1p5b_open_rs": OPEN_RS
    | {"segmenter.max_segments": 120, "sigma._target_": "rredcot.credit.sigma.Softmax"}
    | {"estimator._target_": "rredcot.credit.estimators.own_answer.OwnAnswer"},
    "r1_1p5b_open_rs_grpo": OPEN_RS,
    "analysis_paper_aime25": {"segmenter.max_segments": 40, "dataset.repo": "yentinglin/aime_2025"},
}


@pytest.mark.parametrize("experiment", STATED)
def test_the_papers_settings(experiment):
    found = dict(dotted(composed(f"+experiment={experiment}")))
    assert {key: found[key] for key in STATED[experiment]} == STATED[experiment]


@pytest.mark.parametrize(
    ("context", "words", "wanted"),
    [
        (131072, [], 16384),
        (2048, [], 1024),
        (2048, ["trainer.max_completion_length=16384"], 16384),
    ],
)
def test_the_default_length_suits_the_model(tmp_path, context, words, wanted):
    folder = tiny.save(tmp_path, max_position_embeddings=context)
    words = [*words, "model=r1_distill_1p5b", f"model.path={folder}"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        raw = OmegaConf.to_container(compose("config", words))
    config = check(resolved(with_fitted_defaults(raw, words)))
    assert config.trainer["max_completion_length"] == config.eval.max_tokens == wanted


def test_epochs_in_a_file_overrule_the_default_steps():
    raw = composed(
        "model=smollm2", "+trainer.num_train_epochs=2", "trainer.max_completion_length=9"
    )
    assert with_fitted_defaults(raw, [])["trainer"]["max_steps"] == -1


def test_the_papers_benchmarks_and_open_rss_prompt():
    big, small = (
        composed(f"+experiment={name}") for name in ("qwen3_4b_numina", "r1_1p5b_open_rs")
    )
    assert list(big["eval"]["benchmarks"]) == ["aime24", "aime25", "aime26", "minerva", "math500"]
    assert big["eval"]["sampling"] == {"temperature": 0.7, "top_p": 0.8, "top_k": 20}
    assert all(tag in small["model"]["prompt"]["system"] for tag in ("<think>", "<answer>"))


@pytest.mark.parametrize("experiment", ["qwen3_4b_numina", "r1_1p5b_open_rs"])
def test_a_step_has_the_same_rollouts_on_any_number_of_gpus(experiment):
    from rredcot.training.arguments import with_global_batch

    raw = composed(f"+experiment={experiment}")
    for gpus in 1, 2, 4, 8:
        given = with_global_batch(raw["trainer"], raw["prompts_per_step"], gpus)
        rollouts = (
            given["per_device_train_batch_size"] * given["gradient_accumulation_steps"] * gpus
        )
        assert rollouts == {"qwen3_4b_numina": 32, "r1_1p5b_open_rs": 72}[experiment]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("segmenter.max_segmnts=3", "no key segmenter.max_segmnts. Did you mean 'max_segments'"),
        ("+experiment=smollm2_gsm8k segmenter=turns", "add '~segmenter.max_segments'"),
        ("model.cues.anser=x", "no key model.cues.anser. Did you mean 'answer'"),
        ("trainer.learing_rate=1", "Did you mean 'learning_rate'"),
        ("trainr.max_steps=1", "Did you mean 'trainer'"),
        ("sed=1", "Did you mean 'seed'"),
        ("experiment=smollm2_gsm8k", "Write +experiment="),
        ("objective=grop", "no objective=grop. Did you mean 'grpo'"),
        ("task=evaluate", "task='evaluate': Input should be 'train', 'eval'"),
        ("segmenter.max_segments=0", "segmenter.max_segments=0: Input should be greater"),
        ("model.dtype=half", "'float32', 'bfloat16', 'float16' or 'fastest'"),
        ("trainer.max_steps=many", "trainer.max_steps='many'"),
        ("trainer.loss_type=dapo", "Use objective="),
        ("trainer.num_generations=3", "a multiple of trainer.num_generations"),
        ("estimator=own_answer", "Use reward=verifier"),
        ("estimator=loo sigma=additive", "does not say good or bad"),
        ("judge.url=http://127.0.0.1:1/v1", "Add judge=ensemble"),
        ("eval=file", "eval.benchmarks.file.path is not set"),
        ("eval.every=5", "no benchmark"),
        ("eval.holdout=0.05", "no key eval.holdout"),
        ("eval.sampling.temp=1", "no key eval.sampling.temp"),
        ("reward=verifier reward.timeout=9", "no key reward.timeout"),
        ("grade.timeout=9", "no key grade.timeout"),
        ("task=eval trainer.holdout=1", "trainer.holdout is not a key"),
        ("model.prompt.system='${x}$'", r"model.prompt.system holds a ${…}"),
        ("model.prompt.system='${x+1}$'", r"write \${ for ${"),
        ("reward._target_=nowhere.reward", "cannot be imported"),
        ("model.path=./missing", "does not exist"),
        ("dataset.path=missing.jsonl", "missing.jsonl"),
        ("max_prompt_tokens=2", "Raise max_prompt_tokens"),
        (
            "trainer.max_completion_length=2010",
            "context of 2048. Set trainer.max_comp",
        ),
        ("task=eval eval.max_tokens=2040", "Set eval.max_tokens to"),
        ("name=a(b", "Quote an unusual value"),
        ("task=report", "report.runs"),
        ("model=Qwen/Qwen3-0.6B", "model=hf model.path=Qwen/Qwen3-0.6B"),
        ("dataset=p.jsonl", "dataset=file dataset.path=p.jsonl"),
        ("eval=null", "no eval=null. Choose one of aime24"),
        ("sigma=[l1,softmax]", "the last alone"),
        ("model.lora.rank=4 model.lora.targets=q_prj", "Did you mean 'q_proj'"),
        ("model.lora.rank=4 model.lora.targets=lm_head", "cannot go on 'lm_head'"),
        ("model.lora.rank=4 trainer.beta=0.1 trainer.sync_ref_model=true", "none with LoRA"),
        ("task=eval checkpoints_of=nowhere", "holds no checkpoint"),
    ],
)
def test_a_mistake_is_named_with_its_fix_before_any_weights_load(
    cli, small, override, message, monkeypatch, tmp_path
):
    monkeypatch.setattr("rredcot.models.model.Model.load", lambda *_, **__: pytest.fail("loaded"))
    with pytest.raises(SystemExit, match=re.escape(message)):
        cli(*small, *override.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.full
@pytest.mark.parametrize(
    ("experiment", "offline"), [("qwen3_4b_numina", "1"), ("r1_1p5b_open_rs_grpo", "0")]
)
def test_with_no_hub_a_paper_experiment_stops_on_one_message(experiment, offline, tmp_path):
    nobody = f"http://127.0.0.1:{free_port()}"
    env = {"HF_HUB_OFFLINE": offline, "HF_ENDPOINT": nobody, "HF_HOME": str(tmp_path / "hub")}
    *tries, line = finish(f"+experiment={experiment}", code=1, cwd=tmp_path, env=env).splitlines()
    assert not any("Traceback" in each for each in tries)
    assert "Hugging Face Hub" in line
    assert "model.path=" in line


def test_a_first_line_comes_before_torch_is_imported(small, tmp_path):
    with start(*small, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"}) as process:
        first = next(line for line in process.stdout if re.search(r"^Starting|\| +torch\b", line))
        process.kill()
    assert first.startswith("Starting task=train")


def test_help_shows_tasks_and_groups_without_importing_torch():
    output = finish("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert all(word in output for word in ("analysis  compare", "qwen3_4b_numina", "sigma:"))
    assert not re.search(r"\| +(torch|transformers)$", output, re.MULTILINE)


@pytest.mark.full
def test_the_api_does_not_import_hydra():
    code = "import sys; from rredcot import *; assert 'hydra' not in sys.modules; print(Method)"
    assert "Method" in finish("-c", code, program=[sys.executable], env=WITHOUT_VLLM)


def test_the_default_method_is_the_papers_everywhere():
    from rredcot import Method

    assert check(composed()).method == check(composed("+arm=paper")).method == Method.paper()
    assert Method() == Method.paper() == check(composed("+experiment=qwen3_4b_numina")).method

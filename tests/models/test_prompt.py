import pytest

from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.models.prompt import Prompt
from tests import tiny

EXTRA = {"a": 1, "b": 2, "hint": "{a}", "info": {"level": 3}, "choices": ["x", "y"]}
PARTS = {"question": "q", "choices": "A. x\nB. y"}
ROW = Row("7", "q\n\nA. x\nB. y", "B", extra=EXTRA, parts=PARTS)


def talk(*roles):
    return Row(
        "0", "", "", turns=tuple({"role": r, "content": f"<{i}>"} for i, r in enumerate(roles))
    )


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{problem} | {choices}", "q | A. x\nB. y"),
        ("{Question}{choices}", "qA. x\nB. y"),
        ("{question} {a}{b} {hint} {info.level} {id}", "q 12 {a} 3 7"),
        (r"{question}\n{a}", r"q\n1"),
        (r"{question} \boxed{} \frac{a}{b} \frac{\sqrt{a}}{b} x^{a} {{a}} \{a\} {answer}", None),
    ],
)
def test_templates_take_columns_and_leave_latex(template, text):
    wanted = text or template.replace("{question}", "q")
    assert Prompt(user=template).turns(ROW) == [{"role": "user", "content": wanted}]


def test_a_name_that_is_no_column_is_never_silent(caplog):
    with pytest.raises(RredcotError, match=r"Did you mean \{choices\}"):
        Prompt(user="{problem} {choises}").check([ROW], "d")
    with pytest.raises(RredcotError, match="1 rows of d lack, such as id 8"):
        Prompt(user="{problem} {hint}").check([ROW, Row("8", "p", "1")], "d")
    with pytest.raises(RredcotError, match="omits the problems"):
        Prompt(user="{hint}").check([ROW], "d")
    Prompt(user="{question} {reasoning} {answer}").check([ROW], "d")
    for said in "{reasoning} in model.prompt stays", "{answer} in", "leaves choices out":
        assert said in caplog.text


def test_a_chat_keeps_its_turns_under_the_template():
    turns = Prompt(system="s", user="{problem}!").turns(talk("system", "user", "assistant", "user"))
    assert [turn["content"] for turn in turns] == ["s\n\n<0>", "<1>", "<2>", "<3>!"]


@pytest.mark.parametrize("template", ["gemma", "gemma3", "deepseek_r1_distill", None])
@pytest.mark.parametrize("roles", [("user",), ("user", "user"), ("user", "assistant", "user")])
def test_every_turn_reaches_the_model(template, roles):
    chat = Chat(tiny.tokenizer(template), Prompt(system="Be brief.", user="{problem}"))
    ids = chat.prompt_ids(talk(*roles))
    for text in "Be brief.", *(f"<{i}>" for i in range(len(roles))):
        assert text in chat.decode(ids)
    as_trl = chat.tokenizer.apply_chat_template(
        chat.messages(talk(*roles)), add_generation_prompt=True, return_dict=False
    )
    assert as_trl == ids


def test_a_template_that_cannot_be_met_gives_its_cause():
    chat = Chat(tiny.tokenizer("gemma"))
    with pytest.raises(RredcotError, match=r"turns assistant, user \(.*must alternate"):
        chat.prompt_ids(talk("assistant", "user"))
    chat.tokenizer.chat_template = "{% if %}"
    with pytest.raises(RredcotError, match=r"model\.chat_template"):
        chat.prompt_ids("p")


def test_a_template_that_drops_the_problem_is_refused():
    with pytest.raises(RredcotError, match="drops"):
        Chat(tiny.tokenizer("llava_next")).prompt_ids("p")  # It shows only lists of blocks.

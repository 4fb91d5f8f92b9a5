"""Episodes with tools, in headless Chromium."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.full

CALL = "<tool_call>look_up</tool_call>"
SHADE = "(part) => getComputedStyle(part.querySelector('.shaded')).backgroundColor"


def test_each_part_is_named_and_only_the_models_own_are_shaded(show, make_episode, hostile):
    raw, shown = hostile
    parts = [
        ("thinking", "🙂 It costs $3. "),
        ("action", CALL),
        ("observation", f"\nTool: {raw}\nModel: "),
        ("action", CALL),
        ("observation", "\nTool: \nModel: "),
        ("answer", CALL),
    ]
    template = "\nTool: {reply}\nTool: {reply}\nModel: "
    page = show([make_episode(parts, [0.5, -1.0], advantage=-1.0, reply_template=template)])
    assert page.locator(".part > .label").all_text_contents() == [
        "Turn 1 · thinking token advantage +0.5",
        "Turn 1 · call token advantage +0.5",
        "Reply, not trained on",
        "Turn 2 · call token advantage −1",
        "Reply, not trained on",
        "Turn 3 · call, never answered token advantage −1",
    ]
    _, _, reply, call, _, last = page.locator(".part").all()
    assert reply.locator(".shaded").all_text_contents() == [shown]
    assert reply.evaluate(SHADE) == "rgba(0, 0, 0, 0)"
    assert last.evaluate(SHADE) == call.evaluate(SHADE) != reply.evaluate(SHADE)
    assert {"turn", "reply", "call, never answered"} <= set(page.locator("dt").all_text_contents())


def test_a_reply_is_left_out_of_the_tokens_and_the_bars(show, make_episode):
    parts = [("action", CALL), ("observation", "7"), ("answer", "So 7.")]
    page = show([make_episode(parts, [-1.0])])
    page.keyboard.press("ArrowRight")
    expect(page.locator(".readout")).to_contain_text("2 of 2 thinking tokens · turn 1")
    expect(page.locator("#list")).to_contain_text("4 tokens")
    call, answer = (page.locator(f".values .{sign}").bounding_box() for sign in ("down", "up"))
    assert call["width"] == pytest.approx(answer["width"], abs=1)


@pytest.mark.parametrize(("advantage", "turn"), [(-1.0, 8), (-3.0, 13)], ids=["call", "last call"])
def test_one_click_leads_to_the_most_blamed_call_at_any_width(show, make_episode, advantage, turn):
    one_turn = [("thinking", "Hm.\n" * 40), ("action", CALL), ("observation", "nothing")]
    advantages = [-0.5] * 7 + [-2.0] + [0.5] * 4  # δ is lowest elsewhere.
    page = show([make_episode([*one_turn * 12, ("answer", CALL)], advantages, advantage=advantage)])
    call = page.locator(".part", has_text=f"Turn {turn} · call")
    for width in 1400, 800, 360:
        page.set_viewport_size({"width": width, "height": 700})
        page.evaluate("scrollTo(0, 0)")
        link = page.get_by_text(f"Most blamed call: turn {turn}")
        expect(link).to_be_in_viewport()
        link.click()
        expect(call.locator(".active")).to_be_in_viewport(ratio=1)
        pinned = page.locator(".instruments").bounding_box()
        assert call.bounding_box()["y"] >= pinned["y"] + pinned["height"]

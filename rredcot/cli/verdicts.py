"""Which traces are right, where a data set or a mixture's part has a judge of its own."""

from collections.abc import Callable, Mapping

from rredcot.cli.config import Config
from rredcot.cli.tasks.eval import rater
from rredcot.credit.trace import Trace
from rredcot.data.mixture import Part, part_of
from rredcot.data.rows import Row
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward
from rredcot.grading.rewards import Sum, VerifiedReward, Verifier, judge_of
from rredcot.models.chat import Chat

# None leaves the verdict to the caller.
IsRight = Callable[[Row, Trace], bool | None]


def own_judges(config: Config) -> dict[str, Reward]:
    """Return the judges that take the place of the run's verifier, by the name of their part."""
    verifier = Verifier(verifier=config.verifier)
    return {name: judge for name, judge in _judges(config).items() if judge != verifier}


def check_continuations(config: Config, what: str, instead: str) -> None:
    """Monte Carlo values are the verifier's accuracy, which would be wrong for such rows."""
    if names := list(own_judges(config)):
        raise RredcotError(
            f"{what} grades continuations by the verifier, but {names[0] or 'the dataset'} has "
            f"a scorer or a reward of its own. Use {instead}."
        )


def in_training(config: Config, chat: Chat) -> IsRight | None:
    """Return the verdicts that the trainer cannot tell from the rewards, if there are any.

    A wrong answer may have partial credit, or the least penalty of its group. Only the rows of a
    user's reward are left to be compared with their group, so that it is not called twice.
    """
    verifier = Verifier(verifier=config.verifier)
    if judge_of(config.dataset, verifier) is verifier:
        return None
    judges = _judges(config)
    for name, own in config.by_part().items():
        chosen = own.dataset.reward if isinstance(own.dataset, Part) else None
        if all(Sum.of(chosen or config.chosen_reward).is_own):
            del judges[name]
    return by_judges(judges, config, chat)


def by_judges(judges: Mapping[str, Reward], config: Config, chat: Chat) -> IsRight:
    """Call a trace right if its part's judge gives it 1 or more."""
    rates = {name: rater(config, chat, judge) for name, judge in judges.items()}

    def is_right(row: Row, trace: Trace) -> bool | None:
        rate = rates.get("") or rates.get(part_of(row.id))
        if rate is None:
            return None
        rollout, last = trace.rollout, trace.turns[-1]
        episode = Episode(
            prompt_ids=list(rollout.prompt_ids),
            completion_ids=list(rollout.completion_ids),
            last_turn=slice(last.start, last.stop),
        )
        return (rate(row, episode) or 0) >= 1

    return is_right


def _judges(config: Config) -> dict[str, Reward]:
    """Of a reward such as open-rs's, only the verdict counts."""
    judges = {}
    for name, own in config.by_part().items():
        judge = judge_of(own.dataset, Verifier(verifier=config.verifier))
        if isinstance(judge, VerifiedReward):
            judge = Verifier(verifier=judge.verifier)
        judges[name] = judge
    return judges

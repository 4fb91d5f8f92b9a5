# A task of the library reasoning-gym, judged by its own scorer. Needs the `reasoning-gym` extra.
# The scorer reads the last \boxed{} after the thinking. A reward of your own gets `metadata`.
#
# What we know of single tasks:
# - Only gsm_symbolic has worked solutions. For the others, credit goes by the answer.
# - boxnet and rush_hour have no example answer, so they get plain GRPO, or estimator=own_answer.
# - Some answers of syllogism and family_relationships are wrong.
# - puzzle24's scorer does not check that the given numbers were used.
# - game_of_life_halting's accepts any text, so we compare with the task's answer instead.
# - Scorers that would run the answer as Python, such as countdown's and n_queens's, get only a
#   plain formula or list. codeio makes its problems by running the library's own programs.
# - knight_swap and sokoban take seconds for a problem, so lower `limit`.
# - modulo_grid and arc_agi have long prompts, so raise max_prompt_tokens.
_target_: rredcot.data.reasoning_gym.ReasoningGym
task: ??? # Such as countdown or spell_backward.
options: {} # The task's own, such as {max_word_len: 5}.
split: train # train or test. No problem is in both.
limit: 4096 # At most this many problems. A task may have fewer.
# Follows each question, since the scorers read no LaTeX. "" adds nothing.
instruction: Write the final answer as plain text, in exactly the form that is asked for.
timeout: 10.0 # Seconds to score one answer, after which it is wrong.

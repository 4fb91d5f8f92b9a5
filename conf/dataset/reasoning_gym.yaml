# A task of the library reasoning-gym, judged by its own scorer. Needs the `reasoning-gym` extra.
_target_: rredcot.data.reasoning_gym.ReasoningGym
task: ??? # Such as countdown or spell_backward.
options: {} # The task's own, such as {max_word_len: 5}.
split: train # train or test. No problem is in both.
limit: 4096 # At most this many problems. A task may have fewer.
# Follows each question, since the scorers read no LaTeX. "" adds nothing.
instruction: Write the final answer as plain text, in exactly the form that is asked for.
timeout: 10.0 # Seconds to score one answer, after which it is wrong.

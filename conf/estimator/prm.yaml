# A process reward model in the convention of Qwen2.5-Math-PRM.
_target_: rredcot.credit.estimators.prm.ProcessReward
path: Qwen/Qwen2.5-Math-PRM-7B # A Hub id or a folder.
trust_remote_code: false # This model ships Python code, which runs only if you set this.
with_answer: false # Tell it the reference answer.
separator: <extra_0> # The token that ends each step.
system: 'Please reason step by step, and put your final answer within \boxed{}.' # Its system message.

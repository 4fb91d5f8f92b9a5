# GSM8K's 1,807 training problems with the shortest solutions, most of them of two steps.
defaults: [gsm8k, _self_]
solution_chars: [1, 140] # Shortest and longest solution kept.

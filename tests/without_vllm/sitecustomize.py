"""With this folder on PYTHONPATH, vLLM is missing, as it is after `make setup`.

TRL imports vLLM wherever it is installed, and that doubles the time to start.
"""

import gc
import sys

sys.modules["vllm"] = None
gc.set_threshold(50_000)

"""A patch of vLLM's back end for the families that it runs through transformers."""

from contextlib import AbstractContextManager
from unittest.mock import patch


def without_compile_decorator() -> AbstractContextManager[object]:
    """To compile such a model vLLM changes its class, which the trainer's own model shares."""
    method = "vllm.model_executor.models.transformers.base.Base._decorate_for_torch_compile"
    return patch(method, lambda self: None)

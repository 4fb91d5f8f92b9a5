"""The trainer behind `task=train`."""

from pathlib import Path
from typing import Any

import torch
from requests import RequestException
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from rredcot.models.model import Model
from rredcot.training.durable import Durable
from rredcot.training.trainer import RREDCoTTrainer


class ManagedTrainer(Durable, RREDCoTTrainer):
    """Adds durability, and `rows` and `rewards` beside the latest `credits`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, solution_column="solutions", **kwargs)
        self.rows: list[dict[str, Any]] = []
        self.rewards: list[float] = []

    def save_final(self, base: Model) -> None:
        """Write `final/`, a whole model. A LoRA adapter is merged in, and kept in `adapter/`."""

        def write(folder: Path) -> None:
            self.save_model(str(folder / "adapter" if base.lora.rank else folder))
            if not base.lora.rank:
                return
            # Under ZeRO-3, loading the base anew would wait for the other ranks to shard it.
            unset_hf_deepspeed_config()
            if self.accelerator.is_main_process:
                base.save_merged(folder / "adapter", folder)
                self.processing_class.save_pretrained(folder)

        self.publish("final", write)

    def _generate(self, prompts: list[Any]) -> tuple[Any, ...]:
        if not self.use_vllm or self.vllm_mode != "server":
            return super()._generate(prompts)
        from rredcot.rollout.server import ServerEngine, server_error

        url = self.args.vllm_server_base_url
        ServerEngine(url, [])  # Raises now, where the weight sync would wait for a dead server.
        try:
            return super()._generate(prompts)
        except Exception as error:
            if isinstance(error, RequestException) or str(error).startswith("Request failed"):
                raise server_error(url, error) from error
            raise

    def _calculate_rewards(
        self, inputs: list[Any], prompts: Any, completions: Any, completion_ids_list: Any
    ) -> torch.Tensor:
        # Rewards read the text that evaluation reads. TRL's may have lost the think tags.
        texts: list[Any] = [self.chat.decode(ids) for ids in completion_ids_list]
        if not isinstance(prompts[0], str):
            texts = [[{"role": "assistant", "content": text}] for text in texts]
        rewards = super()._calculate_rewards(inputs, prompts, texts, completion_ids_list)
        first = self.accelerator.process_index * len(inputs)
        self.rows, self.rewards = inputs, rewards[first : first + len(inputs), 0].tolist()
        return rewards

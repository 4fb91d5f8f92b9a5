"""The trainer behind `task=train`."""

from pathlib import Path
from typing import Any

import torch
from requests import RequestException
from transformers.integrations.deepspeed import unset_hf_deepspeed_config
from trl.trainer.utils import pad

from rredcot.credit.estimators.probing import answer_probe
from rredcot.credit.trace import Trace
from rredcot.models.model import Model
from rredcot.training.durable import Durable
from rredcot.training.trainer import RREDCoTTrainer


class ManagedTrainer(Durable, RREDCoTTrainer):
    """Adds durability, a supervised term, and `rows` and `rewards` beside the latest `credits`."""

    def __init__(self, *args: Any, supervised_weight: float = 0.0, **kwargs: Any) -> None:
        super().__init__(*args, solution_column="solutions", **kwargs)
        self.supervised_weight = supervised_weight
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

    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        batch = super()._generate_and_score_completions(inputs)
        if self.supervised_weight:
            batch["references"] = [self._reference(credit.trace) for credit in self.credits]
        return batch

    def _reference(self, trace: Trace) -> list[int]:
        """Return the reference solution and answer as a completion."""
        if not trace.rollout.solutions:
            return []
        cue, answer = answer_probe(self.chat, trace.rollout.answer, trace.prefilled)
        solution = self.chat.encode(trace.rollout.solutions[0])
        return [*solution, *cue, *answer, self._tokenizer.eos_token_id]

    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> torch.Tensor:
        loss = super()._compute_loss(model, inputs)
        if not self.supervised_weight:
            return loss
        targets = [torch.tensor(ids or [-1]) for ids in inputs["references"]]
        ids = pad(targets, padding_value=-1).to(loss.device)
        mask = (ids >= 0).long()
        logps = self._get_per_token_logps_and_entropies(
            model,
            torch.cat([inputs["prompt_ids"], ids.clamp(min=0)], dim=1),
            torch.cat([inputs["prompt_mask"], mask], dim=1),
            ids.shape[1],
        )[0]
        supervised = -((logps * mask).sum(-1) / mask.sum(-1).clamp(min=1)).mean()
        self._note({"supervised_loss": supervised.item()})
        return loss + self.supervised_weight * supervised / self.current_gradient_accumulation_steps

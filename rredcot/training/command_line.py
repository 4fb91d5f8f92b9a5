"""The trainer that the command line runs."""

from collections.abc import Sequence

from torch import Tensor

from rredcot.training.dataset import OwnColumns, as_completion
from rredcot.training.durable import DurableTrainer
from rredcot.training.engine import explaining_server_errors
from rredcot.training.rollouts import Example


class CommandLineTrainer(DurableTrainer):
    """Trains on `as_dataset`, and calls rewards exactly as evaluation does.

    Attributes:
        own_columns: The further columns of the dataset's rows. Set it before training.
        row_ids: The id of the row behind each of `credits`.
    """

    own_columns: OwnColumns
    row_ids: Sequence[str] = ()

    def _generate(self, prompts: list) -> tuple:
        if not (self.use_vllm and self.vllm_mode == "server"):
            return super()._generate(prompts)
        with explaining_server_errors(self.args.vllm_server_base_url):
            return super()._generate(prompts)

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        self.row_ids = [example["id"] for example in inputs]
        examples = [self.own_columns.added_to(example) for example in inputs]
        # TRL's own text may have lost the think tags.
        texts = [
            as_completion(self.chat.decode(ids), prompt)
            for ids, prompt in zip(completion_ids_list, prompts, strict=True)
        ]
        return super()._calculate_rewards(examples, prompts, texts, completion_ids_list)

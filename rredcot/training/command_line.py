"""The trainer that the command line runs."""

from collections.abc import Sequence

from torch import Tensor

from rredcot.data.rows import Row
from rredcot.training.batches import Batch
from rredcot.training.dataset import ROW_INDEX, OwnColumns, as_completion
from rredcot.training.durable import DurableTrainer
from rredcot.training.engine import explaining_server_errors
from rredcot.training.rollouts import Example


class CommandLineTrainer(DurableTrainer):
    """Trains on `as_dataset`, and calls rewards exactly as evaluation does.

    Attributes:
        rows: Those of the dataset. Set them before training.
        own_columns: Their further columns. Set it too.
        row_ids: The id of the row behind each of `credits`.
    """

    rows: Sequence[Row]
    own_columns: OwnColumns
    row_ids: Sequence[str] = ()

    def _generate_and_score_completions(self, inputs: list[Example]) -> Batch:
        # The dataset has only the text of a solution that calls tools.
        whole = [{"solutions": list(self.rows[each[ROW_INDEX]].solutions)} for each in inputs]
        examples = [each | solutions for each, solutions in zip(inputs, whole, strict=True)]
        return super()._generate_and_score_completions(examples)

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
        if not self.tools:  # TRL's own text may have lost the think tags.
            completions = [
                as_completion(self.chat.decode(ids), prompt)
                for ids, prompt in zip(completion_ids_list, prompts, strict=True)
            ]
        return super()._calculate_rewards(examples, prompts, completions, completion_ids_list)

"""How noisy Monte Carlo values are, by number of samples and exit point."""

from typing import Any

import numpy as np

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import band, distinct, where
from rredcot.analysis.study import Results, Study
from rredcot.evaluation.statistics import ratio
from rredcot.settings import Count, settings


@settings
class Variance(Study):
    resamples: Count = 100

    def measure(self, corpus: Corpus) -> Results:
        values = [estimate.values.get("mc", np.empty(0)) for estimate in corpus.monte_carlo()]
        padded = np.full((len(values), max(map(len, values))), np.nan)
        for row, each in zip(padded, values, strict=True):
            row[: len(each)] = each
        known, rng = np.isfinite(padded), np.random.default_rng(0)
        table: Results = []
        for samples in range(1, self.continuations + 1):
            # Resampling verdicts of 0 and 1 is drawing from a binomial.
            size = (self.resamples, *padded.shape)
            means = rng.binomial(samples, np.nan_to_num(padded).clip(0, 1), size) / samples
            sd = means.std(axis=0, ddof=1) * known
            table.append(
                {"samples": samples, "exit": "all", **ratio(sd.sum(1), known.sum(1), corpus.groups)}
            )
            table += [
                {"samples": samples, "exit": t, **ratio(sd[:, t], known[:, t], corpus.groups)}
                for t in range(padded.shape[1])
            ]
        return table

    def draw(self, table: Results, figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        samples = distinct(table, "samples")
        grid = [[row["value"] for row in where(table, samples=n)[1:]] for n in samples]
        image = left.pcolormesh(range(len(grid[0])), samples, grid, shading="nearest", vmin=0)
        figure.colorbar(image, ax=left, label="bootstrap SD")
        left.set(xlabel="exit point", ylabel="samples", title="SD of the Monte Carlo value")
        left.grid(False)
        band(right, where(table, exit="all"), "samples", marker=".")
        right.axhline(0.1, color="grey", linestyle=":")
        right.set(xlabel="samples", ylabel="bootstrap SD", title="Mean over exit points", ylim=0)
        left.locator_params(integer=True)
        right.locator_params("x", integer=True)

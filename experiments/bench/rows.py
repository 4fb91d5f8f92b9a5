"""What it costs to draw a run's rows from a set as large as NuminaMath-CoT.

python -m experiments.bench.rows [--rows 860000] [--need 2000]
"""

import argparse
import json
import random
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from rredcot.data.sources import Preset

TEXT = "so we find that the value of a sum is given by its terms and then each root must be"
ENDINGS = [
    *[r"The answer is $\boxed{%d}$."] * 7,
    r"So $x = -\boxed{%d}$.",
    r"First $\boxed{x}$ and, for the second part, $\boxed{%d}$.",
    r"That makes %d, which completes the proof.",
]


def write(path: Path, count: int) -> None:
    """Write rows with Numina's columns and lengths, of which three in ten are unusable."""
    import pyarrow
    from pyarrow import parquet

    rng = random.Random(0)
    sentences = [
        f"{' '.join(rng.choices(TEXT.split(), k=9))} $x^{n % 9} + {n} = \\frac{{{n}}}{{7}}$."
        for n in range(50_000)
    ]

    def row(number: int) -> dict[str, object]:
        problem = " ".join([*rng.choices(sentences, k=3), f"Find $x + {number}$."])
        solution = "\n".join([*rng.choices(sentences, k=17), rng.choice(ENDINGS) % number])
        chat = [{"role": "user", "content": problem}, {"role": "assistant", "content": solution}]
        return {"source": "cn_k12", "problem": problem, "solution": solution, "messages": chat}

    schema = pyarrow.Table.from_pylist([row(0)]).schema
    with parquet.ParquetWriter(path, schema) as writer:
        for start in range(0, count, 100_000):
            rows = list(map(row, range(start, min(start + 100_000, count))))
            writer.write_table(pyarrow.Table.from_pylist(rows))


def measure(path: Path, need: int) -> None:
    """Print the cost of this whole process, with its imports."""
    rows = Preset(repo="AI-MO/NuminaMath-CoT", split="train", path=str(path)).load(need=need)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    result = {
        "file_gb": round(path.stat().st_size / 1e9, 2),
        "kept": len(rows.kept),
        "dropped": rows.dropped.total(),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "peak_gb": round(usage.ru_maxrss / 1e6, 2),
    }
    print(json.dumps(result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=860_000)
    parser.add_argument("--need", type=int, default=2000)
    parser.add_argument("--write", type=Path, help="only write this file")
    parser.add_argument("--measure", type=Path, help="only measure this file")
    options = parser.parse_args()
    if options.write:
        write(options.write, options.rows)
    elif options.measure:
        measure(options.measure, options.need)
    else:
        with TemporaryDirectory() as folder:
            # A process for each, so that writing counts in neither time nor memory.
            for step in "--write", "--measure":
                command = ["-m", "experiments.bench.rows", *sys.argv[1:], step]
                subprocess.run([sys.executable, *command, f"{folder}/rows.parquet"], check=True)


if __name__ == "__main__":
    main()

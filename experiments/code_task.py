"""A reward for a code task: 1 if the reply's function passes all of its row's unit tests.

A row has the function's name in `function`, and `tests`, each with `args` and what is `expected`.
The code runs only inside bubblewrap. The expected values never go in there, so exiting early,
printing or patching the harness gains nothing: only the right results earn the reward.
"""

import json
import os
import re
import shlex
import subprocess
from tempfile import TemporaryFile

from rredcot import RredcotError

# No network, no environment and nothing to write to. Of the machine's files there is only /usr.
SANDBOX = shlex.split(
    "bwrap --unshare-all --unshare-user --disable-userns --cap-drop ALL --clearenv --new-session "
    "--die-with-parent --ro-bind /usr /usr --symlink usr/lib /lib --symlink usr/lib64 /lib64 "
    "--remount-ro / --chdir / "
    # 512 MB of memory, 1 MB of output, and no further processes.
    "/usr/bin/prlimit --as=512000000 --fsize=1000000 --nproc=1 --nofile=32 --core=0 "
    "/usr/bin/python3 -I -c"
)
# Linux does not hold root to the limit on processes, so root starts the sandbox as `nobody`.
USER = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
HARNESS = """
import json, sys
code, function, calls = json.load(sys.stdin)
results, sys.stdout, names = sys.stdout, sys.stderr, {"__name__": "solution"}
exec(code, names)
json.dump([names[function](*args) for args in calls], results)
"""
CODE_BLOCK = re.compile(r"```(?:python|py)?\n(.*?)```", re.S)


class UnitTests:
    """`seconds` is the time for all the tests of one completion."""

    def __init__(self, seconds=5.0):
        self.seconds = seconds
        try:
            works = self.run("def one(): return 1", "one", [[]]) == [1]
        except OSError:
            works = False
        if not works:
            raise RredcotError(
                "Generated code runs only in bubblewrap, which is missing or cannot start. Run "
                "`apt install bubblewrap python3`, and see that this works: "
                "`bwrap --unshare-all --ro-bind / / true`."
            )

    def __call__(self, completions, function, tests):
        return list(map(self.passes, completions, function, tests))

    def passes(self, completion, function, tests):
        blocks = CODE_BLOCK.findall(completion[-1]["content"])
        if not (blocks and tests):
            return False
        results = self.run(blocks[-1], function, [test["args"] for test in tests])
        return results == [test["expected"] for test in tests]

    def run(self, code, function, calls):
        """Return the function's result for each list of arguments, or None if it gives none."""
        request = json.dumps([code, function, calls]).encode()
        with TemporaryFile() as output:  # The limit on output holds for a file, but not a pipe.
            try:
                subprocess.run(
                    [*SANDBOX, HARNESS],
                    input=request,
                    stdout=output,
                    stderr=subprocess.DEVNULL,
                    timeout=self.seconds,
                    **USER,
                )
                output.seek(0)
                return json.load(output)
            except (subprocess.TimeoutExpired, RecursionError, ValueError):
                return None

"""Where one input's time goes, measured inside one process: `breakdown.py COMMAND PATH`.

It runs in the folder of a load, and prints microseconds of processor time for each stage.
"""

import sys
import time
from collections import Counter
from itertools import islice

from rpkicms import Verifier
from rpkicms.batch.worker import tune_collector
from rpkicms.inputs import sources
from rpkicms.pipeline import running, stages
from rpkicms.trust.finder import PathFinder

INPUTS = 18_000


def main(command, path):
    spent = Counter()

    def timed(name, function):
        def call(*arguments):
            began = time.thread_time()
            result = function(*arguments)
            spent[name] += time.thread_time() - began
            return result

        return call

    run = running._run_stage
    running._run_stage = lambda stage, *more: timed(stage.run.__name__, run)(stage, *more)
    stages.verify_cms = timed("CMS_verify", stages.verify_cms)
    PathFinder.prepare = timed("CAs", PathFinder.prepare)
    paths = list(islice(sources.walk(path), INPUTS))
    verdicts = getattr(Verifier(tals="ta.tal", caches="cache"), f"{command}_many")(paths)
    tune_collector()
    began = time.thread_time()
    while some := list(islice(verdicts, 256)):
        if not all(some):
            raise SystemExit("the benchmark's objects are not valid")
        timed("JSON", lambda: [verdict.to_json() for verdict in some])()
    whole = time.thread_time() - began
    spent |= {"verdicts and scheduling": whole - spent.total(), "whole": whole}
    print(", ".join(f"{name} {seconds / len(paths) * 1e6:.0f}" for name, seconds in spent.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A program that embeds the library: `caller.py paths|jobs WORKERS [frozen]`, in the folder of a load."""

import json
import sys
import time

import rpkicms


def main(kind, workers, host=""):
    with open("jobs.jsonl") as lines:
        jobs = [rpkicms.Job(**job) if kind == "jobs" else job["object"] for job in map(json.loads, lines)]
    sys.frozen = host == "frozen"
    verifier = rpkicms.Verifier(tals="ta.tal", caches="cache")
    began, used = time.perf_counter(), time.process_time()
    verdicts = verifier.verify_many(jobs, processes=int(workers))
    if sum(bool(one.valid and one.resources and one.valid_until) for one in verdicts) != len(jobs):
        raise SystemExit("the benchmark's objects are not all valid")
    print(json.dumps([time.perf_counter() - began, time.process_time() - used]))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A host's own code. It verifies a batch on two workers, and prints the reasons."""

import json
import sys

import rpkicms


def reasons(tal, *objects, cache=None):
    fetch = not cache and rpkicms.Fetch(allow_private=True)
    verifier = rpkicms.Verifier(tals=tal, caches=cache or None, fetch=fetch)
    in_a_list, one_by_one = (verifier.verify_many(jobs, processes=2) for jobs in (objects, iter(objects)))
    here = verifier.verify_many(objects)
    return json.dumps([[verdict.reason for verdict in verdicts] for verdicts in (here, in_a_list, one_by_one)])


def application(environment, start_response):
    start_response("200 OK", [])
    cache, *arguments = environment["QUERY_STRING"].split("&")
    return [reasons(*arguments, cache=cache).encode()]


if __name__ == "__main__":
    print(reasons(*sys.argv[2:], cache=sys.argv[1]))

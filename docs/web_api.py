"""A web API that accepts a request only if its body comes with a matching RPKI Signed Message.

From vectors/example:
    python ../../docs/web_api.py example.tal cache 8000 &
    curl -H "RPKI-Signature: $(base64 -w0 loa.sme)" --data-binary @loa.txt 127.0.0.1:8000
"""

import json
import sys
from wsgiref.simple_server import make_server

import rpkicms

PURPOSE = "1.3.6.1.4.1.32473.1"  # use an OID of your own, for this one operation alone
AUDIENCE = "AS64511"  # who you are
LARGEST_BODY = 1_000_000


def application(verifier):
    def handle(request):
        length = request.get("CONTENT_LENGTH") or "0"
        if not length.isdecimal() or len(length) > 9 or int(length) > LARGEST_BODY:
            return "413 Content Too Large", {}
        body = request["wsgi.input"].read(int(length))
        # As bytes: rpkicms would take a str for the path of a file.
        signature = request.get("HTTP_RPKI_SIGNATURE", "").encode("latin-1")
        try:
            verdict = verifier.verify_message(signature, body, purpose=PURPOSE, audience=AUDIENCE)
        except rpkicms.Rejected as refusal:
            status = "503 Service Unavailable" if refusal.verdict.retryable else "403 Forbidden"
            return status, {"reason": refusal.reason}  # its message may name this server's paths
        # Still to do here: check that the body is fresh, and that it asks only about these resources.
        return "200 OK", {"resources": list(verdict.resources)}

    def respond(request, start_response):
        status, answer = handle(request)
        start_response(status, [("Content-Type", "application/json")])
        return [json.dumps(answer).encode()]

    return respond


if __name__ == "__main__":
    tal, cache, port = sys.argv[1:]
    server = make_server("127.0.0.1", int(port), application(rpkicms.Verifier(tals=tal, caches=cache)))
    print("listening on port", server.server_port, flush=True)
    server.serve_forever()

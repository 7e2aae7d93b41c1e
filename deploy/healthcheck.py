"""The image's health check: succeeds if the service at DED_STREAM_HTTP is ready and counting."""

import os
import sys
from http.client import HTTPConnection  # Unlike urllib, it ignores a proxy in the environment.

host, _, port = os.environ["DED_STREAM_HTTP"].rpartition(":")
host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "[::]": "::1"}.get(host, host.strip("[]"))
connection = HTTPConnection(host, int(port), timeout=2)
for path in "/readyz", "/healthz":
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        answer = response.read().decode().strip()
    except OSError as error:
        sys.exit(f"no answer on port {port}: {error}")
    if response.status != 200:
        sys.exit(f"{path} gave {response.status}: {answer}")

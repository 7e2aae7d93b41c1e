"""The image's health check: succeeds if the service on DED_STREAM_HTTP's port is ready."""

import os
import sys
from http.client import HTTPConnection  # Unlike urllib, it ignores a proxy in the environment.

port = int(os.environ["DED_STREAM_HTTP"].rpartition(":")[2])
connection = HTTPConnection("127.0.0.1", port, timeout=4)
try:
    connection.request("GET", "/readyz")
    status = connection.getresponse().status
except OSError as error:
    sys.exit(f"no answer on port {port}: {error}")
if status != 200:
    sys.exit(f"not ready: /readyz gave {status}")

"""A container's health check: it exits with 0 if a URL answers with success. It starts quickly, and uses no proxy.

python -m schatten_workers.probe URL
"""

import sys
from urllib.request import ProxyHandler, build_opener

if __name__ == "__main__":
    try:
        build_opener(ProxyHandler({})).open(sys.argv[1], timeout=4)
    except OSError as error:
        sys.exit(str(error))

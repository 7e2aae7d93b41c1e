"""Every benchmark, or those named: `python -m benchmarks [NAME ...]`. Keep the machine quiet."""

import sys
from importlib import import_module

QUICK = ["estimator", "throughput", "live", "offline", "ptu", "scaling", "startup"]
SLOW = ["endurance"]

for name in sys.argv[1:] or QUICK:
    if name not in QUICK + SLOW:
        sys.exit(f"no benchmark is called {name!r}: choose from {', '.join(QUICK + SLOW)}")
    print(f"\n{name}", flush=True)
    for what, figure, detail in import_module(f"benchmarks.{name}").run():
        print(f"  {what:<66} {figure:8.3g}  {detail}", flush=True)

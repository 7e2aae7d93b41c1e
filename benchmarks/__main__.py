"""Every benchmark, or those named: `python -m benchmarks [NAME ...]`. Keep the machine quiet."""

import sys
from importlib import import_module

QUICK = ["frames", "estimator", "throughput", "live", "offline", "scaling", "startup"]
QUICK += ["ptu", "storage", "simulator", "reconstruction"]
ON_REQUEST = ["endurance", "dashboard", "cluster"]  # Slow, or in need of more than the package.

if __name__ == "__main__":
    for name in sys.argv[1:] or QUICK:
        if name not in QUICK + ON_REQUEST:
            sys.exit(
                f"no benchmark is called {name!r}: choose from {', '.join(QUICK + ON_REQUEST)}"
            )
        print(f"\n{name}", flush=True)
        for what, figure, detail in import_module(f"benchmarks.{name}").run():
            print(f"  {what:<66} {figure:8.3g}  {detail}", flush=True)

"""The service's memory over ten minutes of the live load, with a sliding window."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from benchmarks.live import PACKET_S, live_load, send_in_real_time
from tests.processes import Role, memory_mb

MINUTES = 10


def run() -> list[tuple[str, float, str]]:
    messages = live_load().messages(round(60 * MINUTES / PACKET_S))
    with (
        Role("serve", "--every", "100ms", "--window", "1s") as service,
        ThreadPoolExecutor() as pool,
    ):
        sending, samples = pool.submit(send_in_real_time, service.listen, messages), []
        while not sending.done():
            samples.append(memory_mb(service.process.pid))
            time.sleep(1)
        events = service.metric("ded_events_total")
    second, last = median(samples[60:120]), median(samples[-60:])
    detail = f"{last:.0f} against {second:.0f} MB; {events:.3g} events"
    return [("Memory in the last minute ÷ in the second", last / second, detail)]

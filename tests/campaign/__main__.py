"""`python -m tests.campaign FAMILY COUNT [FIRST [STRIDE]]` prints each draw that is not right, and then a tally."""

import logging
import os
import re
import signal
import sys
import time
from collections import Counter

from tests.campaign.outcomes import FAILURES, FAMILIES, outcome

SECONDS_TO_HANG = int(os.environ.get("SECONDS_TO_HANG", 60))


def hang(*_):
    raise TimeoutError


signal.signal(signal.SIGALRM, hang)
family, count, first, stride = [sys.argv[1], *map(int, sys.argv[2:]), *(5000, 0, 1)[len(sys.argv) - 2 :]]
tally, reasons = Counter(), Counter()
logging.disable(logging.WARNING)
for seed in range(max(len(FAMILIES[family]), 4)):  # so that no draw is blamed for compiling
    outcome(seed, family)
for seed in range(first, count, stride):
    started = time.monotonic()
    signal.alarm(SECONDS_TO_HANG)
    verdict, detail = outcome(seed, family)
    tally[verdict] += 1
    reasons.update([re.sub(r"-?\d[\d,.e+-]*", "N", detail)] * (verdict == "unknown"))
    if verdict in FAILURES or time.monotonic() - started > 5:
        print(f"{seed}: {verdict}, {time.monotonic() - started:.1f} s: {detail}", flush=True)
print(family, dict(tally))
for reason, draws in reasons.most_common():
    print(f"{draws:6} unknown, {reason}")
sys.exit(any(tally[verdict] for verdict in FAILURES))

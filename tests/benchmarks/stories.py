"""The first half of `make soak`: random sessions on the virtual clock, with seeds that the tests do not use.

Arguments give another count, and another first seed.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.safety.stories import play_all

from .tables import print_table

_BATCH = 100


def main(count=20_000, first=100_000):
    batches = [
        range(start, min(start + _BATCH, first + count)) for start in range(first, first + count, _BATCH)
    ]
    met, violations = Counter(), []
    with ProcessPoolExecutor() as pool:
        for more, broken in pool.map(play_all, batches):
            met, violations = met + more, violations + broken
            print(*broken, sep="\n", end="\n" if broken else "", flush=True)
    rows = [["Stories", count], ["That broke a promise", len(violations)], *map(list, sorted(met.items()))]
    print_table(["", "Count"], rows)
    sys.exit(bool(violations))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

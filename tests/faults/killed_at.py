"""Run `dist-escape`, and SIGKILL it just before the COUNT-th file operation EVENT on a path matching PATTERN.

python killed_at.py EVENT PATTERN COUNT ARGUMENTS...
"""

import itertools
import os
import re
import signal
import sys

from dist_escape.cli.main import main

if __name__ == "__main__":
    fatal_event, pattern, count, *arguments = sys.argv[1:]
    seen = itertools.count(1)

    def watch(event, details):
        matches = event == fatal_event and any(re.search(pattern, str(detail)) for detail in details)
        if matches and next(seen) == int(count):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    main(arguments)

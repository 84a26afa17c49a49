"""Commands: flags in, a few library calls, files out. Run each with `python -m`."""

import gc

# Importing and tracing make many objects that stay. At the usual 700, Python spends a fifth of a
# command's start on searching them for garbage.
gc.set_threshold(100_000)

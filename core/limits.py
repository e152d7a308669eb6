"""Sizes beyond which a request is refused before anything is allocated."""

MAX_STEPS = 10**9
MAX_RANK = 5000
MAX_WIDTH = 4096  # dimensions of an observation, or of the output of a feature map
MAX_LSTD_WIDTH = 128
MAX_CELLS = 200_000  # runs in one sweep
MAX_CURVE_POINTS = 1000  # of a run in a sweep, whose curve then still fits a spreadsheet's cell
MAX_BYTES = 8 * 2**30  # a collected batch, or a saved agent once unpacked

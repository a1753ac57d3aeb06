"""The sizes, limits and timetable of the projected rule, which its kernel and its PyTorch forms share."""

NODE_FEATURES, EDGE_FEATURES = 2, 8
SOFTENING = 1e-3  # the share of a typical value that is added to one that may be zero
TINY = 1e-150
RATIO_CAP = 1e15  # features that are ratios are cut here, so that their squares fit in float32
GAIN_LIMIT = 8.0  # on the logarithm of a link's gain
LENGTH_LIMIT = 1e4  # reached only when the direction is rounding noise, whose gradient would explode

# With a warm start
TRICKLE = 1e-4  # of d̄; a link with less flow takes its slope there, or it would seem to conduct without limit
RENEW_EVERY = 6  # steps, after which w is taken from the slopes again
CALM = 0.02  # modes are revised once a step moves less than this share of the flow,
REVISE_EVERY = 3  # and after every so many steps
OWN_TOLERANCE, OWN_ITERATIONS = 1e-8, 200  # of the search for a network's own state

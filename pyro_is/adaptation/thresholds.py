"""The thresholds that several parts of the engine share.

Those without a source were set on the posteriors in `benchmarks/`, and steer only the work that is done.
"""

import math

# Shares of the draws that their ESS makes up.
EVEN = 0.6  # a proposal is worth drawing from, whatever a trial says of its tail
GOOD = 0.25  # little is left to gain
USABLE = 0.1  # its draws are cheaper than those of Markov chains
POOR = 0.05  # below this, its weights say little of where the mass is
NOISE = 0.01  # and below this, they cannot rank two proposals

# Pareto shapes, under which the weights have so many moments (Vehtari et al., 2024): three, and two.
GOOD_K, USABLE_K = 1 / 3, 1 / 2

# Nats below the largest mass.
MATERIAL = 7.0  # a thousandth, which an ESS in the thousands could show
NEGLIGIBLE = 14.0  # a millionth, which matters only for a variance
IRRELEVANT = 40.0  # lost in the rounding of a float64 sum

UNREACHED = math.log(300)  # nats above the mean weight: a place that a few thousand draws could all miss
DOUBTFUL = 0.02  # the share of the mass that may be in doubt: the error of a mean at the default ESS, in sds

# Nats that a step of an ascent may still gain: at a mode, and where weights will correct the rest.
SETTLED, ROUGH = 1e-3, 0.1

# Dimensions.
FEW_DIMENSIONS = 40  # up to which one mixture can follow a curved shape, and particles can search
LARGEST_DENSE = 400  # up to which a Hessian or a covariance may be a dense matrix

TRIAL_SIZE = 2000  # draws, which give Pareto k to about 0.1
PARTICLES = 200  # of a tempered search
MOST_ELEMENTS = 2**22  # of any one batch: 32 MB in float64

# Work is counted in the elements that a tape writes, each about a nanosecond.
LOOPED_WORK = 2e6  # of one run of a model that cannot be batched
LEAST_EFFORT = 0.25  # the share of their usual size that searches and trials get on such a model

"""Every threshold of the integration over theta, with its reason.

t is a hyperparameter on its unbounded scale, a log or a logit. Levels and drops are in log
density. Seconds are those of `Solver.cost`, which come from operation counts and not from a clock.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

# --- Evaluating the target

# How far t may go towards a pole, another bound, and zero or infinity, before rounding takes over.
POLE_REACH, BOUND_REACH, SCALE_REACH = 14.0, 25.0, 150.0
# The step in t by which scalar coefficients are differenced. It balances the one-sided error in a
# likelihood's parameters against rounding.
DIFFERENCE = 1e-5
# Points are solved in batches of this many seconds, and of enough points to occupy two threads.
BATCH_SECONDS, THREADED_BATCH = 0.05, 2
# Above this for one point, the solver is all that counts, and no point is spent on mere caution.
COSTLY_SECONDS = 0.1

# --- Starting the search

# The peak of a scale's prior is looked for this far out in t, which covers any unit of measurement.
SCAN = 45.0
# That of a range is then looked for within these distances of the best so far.
CLOSER_SCANS = (1.0, 1e-2, 1e-4)
# Those of a prior on the whole line are looked for at these values, 2% apart from 0.01 to 10,000.
LINE_SCAN = 0.01 * np.sinh(np.linspace(-14.5, 14.5, 1451))
# If no start has a finite density, this many scattered points are tried.
RESCUE_POINTS = 64
# A prior that peaks beyond this in t is vague, unless it rules out t = 0: then its data have
# unusual units.
VAGUE_PEAK = 3.0
# Where starts are nearly free: a spatial parameter at -0.76, 0 and 0.9 of its range.
POLE_STARTS = (-2.0, 0.0, 3.0)
# Otherwise each rival in turn starts high and the others low: poles, then scales about their peak.
RIVAL_POLE_STARTS, RIVAL_SCALE_STARTS = (2.5, -0.5), (1.0, -3.0)
# More rivals than this would take too many climbs.
MOST_RIVALS = 3
# Then each scale that the first mode pins to within this sd in t starts this much lower.
PINNED_SD, DROPPED_SCALE = 0.3, 2.0

# --- Climbing

# The promised gain at which a climb rests: a fifth of an sd, or far less if the mode is the answer.
NEAR_MODE, AT_MODE = 0.02, 1e-5
# A climb takes about this many points for each axis and one more, for the estimate of time left.
CLIMB_PER_AXIS = 3
# Climbs take 10 to 40 steps. One that takes this many is on an endless slope.
MOST_CLIMBING_STEPS = 150
# A parabola is not believed over more than a factor of four or five in a scale.
LONGEST_STEP = 1.5
# A step that falls is cut by this factor. Cut to the shortest share, it shows only noise.
RETREAT, SHORTEST_STEP = 0.3, 5e-3
# A step that leaves this share of its slope is followed by one of this many times the usual length.
UNDERSHOOT, STRIDE = 0.35, 2.0
# One step lowers the assumed curvature at most to this share (Powell, 1978).
LEAST_BEND = 0.2
# An iterative solver may err by this share of a step's gain, and by this much at a start.
SLACK_SHARE, FIRST_SLACK = 0.01, 1.0
# Less slack than this would save no sweep, and would bar the point from the surrogate.
LEAST_SLACK = 0.02
# Curvature is measured this many conditional sds out, clear of the solver's noise, but not so far
# in t that it changes.
PROBE, WIDEST_PROBE = 0.7, 0.3
# It is measured again if the probes were out by this factor, or after moving 1.4 sds.
PROBE_MISFIT, STALE_CURVATURE = 3.3, 1.0
# The least curvature, against that along the axes. A saddle is convex by its square root.
FLATTEST = 1e-4

# --- Modes

# Two modes within this squared distance, in sds, are one.
SAME_MODE = 1.5
# Drops in log mass: a mode that could not matter even if its mass were misjudged a thousandfold,
# and one that matters to a warning.
FAINTEST_MODE, NOTABLE_MODE = 15.0, 5.0
# The error of a rough log-determinant, for each row.
ROUGH_ERROR = 2e-3
# A log mass beyond this has no digits left after the point.
LARGEST_LOG_MASS = 1e14

# A noise this small beside the spread of its data is lost in rounding: in a sparse factor, and
# in closed form.
LEAST_NOISE = {False: 1e-7, True: 1e-11}

# --- Exploring with a surrogate

# Nodes for each mean and covariance that they must match, and for each axis where points are cheap.
NODES_PER_MOMENT, NODES_PER_AXIS = 1.6, 20
# This share of them is solved afresh, in this many rounds at least, before the rule may stop.
FRESH_SHARE, FEWEST_ROUNDS = 0.85, 3
# A round adds this share to the points so far, enough to change an answer that is still wrong.
ROUND_GROWTH = 0.35
# A round's own algebra takes this long, so it spends as much on points, up to so many an axis.
ROUND_SECONDS, CHEAP_BATCH = 0.012, 12
# An error that falls faster than this from one round to the next has probably been lucky.
FASTEST_SETTLING = 0.25
# Small data give long thin arms, which one round can fail to lengthen. So where points are not
# costly, the error may fall only to this share. It halves the fits that are off by over 0.05.
CAUTIOUS_SETTLING = 0.5
# Enough for any number of points, unless the cloud has collapsed and offers no new ones.
MOST_ROUNDS = 20
# An unsettled rule goes on for these seconds, but within these numbers of points for each axis.
PATIENCE, EXTRA_POINTS = 60.0, np.array([10, 50])
# The error at which it has settled, and that at which it warns. The error is that of the last
# surrogate but one, and the targets are 0.05 sd for coefficients and 0.1 for hyperparameters.
SETTLED, LARGE_ERROR = 0.04, 0.1
# Moments are watched out to this many widths of the central 68%, about six sds.
WATCHED_WIDTHS = 3.0
# A change in log density moves moments by about this share of its sd.
FELT_CHANGE = 0.25
# Exploration widens the variances by about this share over the root of the dimension, and at most
# doubles them. With less, a thin arm with a hundredth of the mass was missed.
TEMPERING, LEAST_POWER = 0.9, 0.5
# An sd has an arm if this mass lies so far in t below its median, and a dependence is vague if it
# lies this far below. The arm is crossed at these logits: the 10% and 90% points of a flat prior.
ARM_MASS, ARM_LENGTH, VAGUE_LENGTH, ACROSS_ARM = 0.03, 1.2, 0.7, 2.2
# A squared distance of this for each coordinate counts as unexplored, however much further it is.
FAR = 5.0
# The nodes match a field's variance as its sd grows towards a pole, levelling off at these factors.
GROWTHS = (4.0, 30.0)
# So many times nearer to a pole than any mode, and with at most this mass left, a line of nodes
# takes over, this far apart in t. Scattered nodes there left a Leroux intercept's sd 16% off.
CUT_NEARNESS, CUT_MASS, RUNG = 18.0, 0.01, 1.5
# The share of points that goes where that growth decides a variance.
POLE_SHARE = 0.1
# No scale is solved this far in t below its median, unless more than this mass lies there. The
# rounding in a gradient grows as 1 / sigma**2, and is in the thousands at 1e-7 of the data's unit.
FLOOR_DEPTH, FLOOR_MASS = 7.0, 2e-3


def fewest_nodes(size: int, cost: float) -> int:
    moments = int(NODES_PER_MOMENT * (size + 1) * (size + 2) / 2)
    return moments if cost > COSTLY_SECONDS else max(moments, NODES_PER_AXIS * size)


# --- The surrogate

# Knees are tried at these distances from the centre, in sds or units of t, whichever is longer.
KNEE_PLACES = (-1.5, 0.0, 1.5)
# The error in log evidence of an iterative and of an exact solver, and how much larger in slopes.
NOISE, SLOPE_NOISE = {False: 0.01, True: 0.002}, 3.0
# Clipping the sites of a few dozen outliers moves the evidence by about this.
COARSE_NOISE = 0.2
# Low points are fitted loosely, by this times their squared depth, and the deepest not at all.
DEPTH_NOISE, DEEPEST = 0.003, 40.0
# What the quadratic may leave over, even at the top. Much less, and it would fit the top alone.
TREND_NOISE = 1.0
# No direction counts as less steep than this share of the average, as a slope may have been missed.
LEAST_STEEPNESS = 0.05
# The kernel's length, in sds times the root of the dimension. On hard models the error is
# level from 3 to 5, and likewise from 0.3 to 0.8 in the share of t itself in distances.
KERNEL_LENGTH, UNCLIPPED_SHARE = 3.5, 0.5
# A system of this size is factored in about 20 ms.
LARGEST_KERNEL = 1200
# How far above all its data the surrogate may rise.
HEADROOM = 3.0
# Beyond this squared distance from its data, for each axis and two more, it falls at this rate.
TRUSTED_DISTANCE, PESSIMISM = 3.0, 0.5
# Distances computed at once, to stay in the processor's cache.
CACHED_NUMBERS = 30_000
# Added to a unit diagonal: against rounding, and against a covariance that has collapsed.
RIDGE, LEAST_VARIANCE = 1e-9, 1e-3

# --- Sampling the surrogate

# Points that compare two rounds to about 0.01 sd, and points that give tail quantiles to 0.02.
WORKING_CLOUD, FINAL_CLOUD = 2048, 16384
# A proposal's normal scores have this many knots, out to where a dozen points lie beyond them.
OUTERMOST_SCORE, SCORE_KNOTS = 2.5, 11
# Its degrees of freedom exceed the dimension by this.
PROPOSAL_DEGREES = 3
# The first proposal is this much wider than the modes, whose sds in t are believed up to a limit.
# It keeps a share of the points to the end.
START_INFLATION, WIDEST_START, DEFENSIVE_SHARE = 1.2, 2.0, 1 / 16
# A component needs this many effective points for each axis. Weights are flattened to get them.
POINTS_PER_AXIS, FLATTENING = 30, 0.7
# Enough components for two modes with their tails, and enough steps to part them.
MOST_COMPONENTS, MIXTURE_STEPS = 5, 4
# Adapting ends at a good share of effective points, or a fair one that fails to grow by a factor.
GOOD_EFFICIENCY, FAIR_EFFICIENCY, IMPROVEMENT, MOST_ADAPTATIONS = 0.4, 0.1, 1.3, 5

# --- Nodes

# Cells are measured with one point in so many, and fully believed up to so many axes.
THINNING, MOST_CELL_AXES = 3, 5
# Newton's method closes gaps in the moments to about the ridge times the tilt, within its steps.
TILT_RIDGE, TILT_STEPS = 3e-4, 30
# Odd moments move the latent values less than means and variances, by about this factor.
MINOR = 0.25
# Draws are spread about their node by this many conditional sds, which hardly weakens correlations.
JITTER = 0.1
# Up to so many axes, draws of theta come from the cloud, and borrow the latent values of a node.
# With more, the nearest node is too far for a field's size to follow its sd, so they stay by nodes.
MOST_PAIRED_AXES = 4
# Pairs are blurred by this share of the usual squared distance, and balanced in so many steps.
PAIRING_BLUR, PAIRING_STEPS = 0.4, 30
# Points that give the quantiles of a function that is curved along one axis, to about 0.02 sd.
POLE_FILLING = 2000
# Draws that need their own points get these seconds of them, but within these numbers.
DRAWING_SECONDS, DRAWN_POINTS = 0.3, (80, 160)
# They are chosen from this many, to share their moments.
CANDIDATE_POINTS = 1200
# A regression on the nodes ignores directions that are weaker than this.
COLLINEAR = 1e-3

# --- Marginals

# The levels at which a cloud's marginals are tabulated, closer together in the tails.
CDF_LEVELS = ndtr(np.linspace(-3.6, 3.6, 61))
# Those quantiles are smoothed over this width in normal scores, by at most so many standard errors.
SMOOTHING_WIDTH, SMOOTHED_ERRORS = 0.35, 1.5
# Quantiles come from so many points between the nodes: for all elements of a short variable, and
# for those of a longer one whose variance between nodes is above this share of that within them.
BETWEEN_NODES, MOST_CARRIED, CARRIED_SHARE = 400, 60, 0.3
# Sds are carried to those points only if that changes their mean square by less than this share.
CARRIED_EXCESS = 0.02
# The elements of a field beyond this size vary little with theta, and the nodes are enough.
MOST_SMOOTHED = 2000
# Quantiles leave out the lightest components, up to this mass in all.
UNFELT_MASS = 2e-5
# A moment does not exist if one unit of t at a pole holds this share of it, in values that have
# grown by this factor.
EDGE_SHARE, EXPLOSION = 2e-3, 30.0

# --- Grids


class Fineness(NamedTuple):
    step: float  # in conditional sds
    pole_step: float  # the same for rho and lam, along which impacts change fastest
    drop: float  # the fall in log weight at which growth stops
    aliasing: float  # the estimated error of the rule above which a step is halved
    nodes: int = 30_000  # the size beyond which no step is halved
    most: int = 400_000  # the size at which it is given up


# By the number of axes, the last entry serving for any more. Points in closed form are nearly free.
BATCHED_GRIDS = (*[Fineness(1.1, 0.5, 10, 1e-4)] * 2, Fineness(1.1, 1.0, 10, 1e-4))
EXACT_GRIDS = tuple(Fineness(step, step, 8, 2e-3) for step in (0.8, 1.15, 1.3))
# A finer grid would be lost in the strategy's own error, and each axis multiplies the cost.
ITERATED_GRIDS = (
    *(Fineness(step + 0.1, step, 7, 1e-2) for step in (0.8, 1.15, 1.3)),
    Fineness(1.5, 1.5, 5.5, 2e-2, 4500),
)
# For points that take longer than this. So much data make the density nearly Gaussian.
COARSE_GRID_SECONDS, COARSE_GRIDS = 0.3, (Fineness(1.4, 1.4, 5.5, 2e-2),)
# Leaving out an observation moves the mass, so a grid for that purpose drops this much further.
LEFT_OUT_DROP = 4
# Five indices fit in one integer key, and this many values in one index.
MOST_GRID_AXES, MOST_GIVEN = 5, 4000
# The mass, for each unit of t, that may lie where a grid's indices end.
MOST_CUT = 1e-3
# "auto" takes a grid of so many axes if an exact point costs less than so many seconds.
GRID_SECONDS = {2: 2e-3, 3: 2e-4}
# It gives that grid up after these seconds, but within these numbers of nodes.
GRID_PATIENCE, AUTO_GRID_NODES = 2.0, (1000, 400_000)
# Steps are not halved beyond these seconds, this many nodes on an axis, or this many times.
REFINING_PATIENCE, LONGEST_AXIS, MOST_REFINEMENTS = 40.0, 600, 20
# The aliasing that is worth a warning if refinement has to stop.
TOO_SHARP = 0.03

# --- The composite design

# A profile is followed to these distances, in sds, until it has dropped as at 3 sds.
PROFILE_DISTANCES, PROFILE_DROP = (1.6, 3.2, 5.5, 9.0, 15.0), 4.5
# A deeper drop would make the spline through it swing.
PROFILE_FLOOR = 25.0
# At a lean of one, the short side of a warp would have no width.
MOST_LEAN = 0.75
# The sd of log(density / design's density) beyond which a design warns.
CCD_MISFIT = 0.4

# --- Warnings

# Mass on points that did not converge, at the end of an axis, and at the end of a given grid.
UNCONVERGED_MASS, MASS_AT_LIMIT, MASS_AT_GIVEN_END = 1e-3, 1e-2, 2e-2
# A failure matters within this many conditional sds of a node with this share of the top weight.
NEARBY, HEAVY_NODE = 1.5, 3e-3

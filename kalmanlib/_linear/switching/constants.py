"""The priors and tolerances of `Switching`, in the order of docs/methods/switching.md.

Sizes are in units of a sensor's ordinary noise, which is (S1) there.
"""

# The model: rates.

# By default a burst is this many times rarer than an outlier, and no more common than the limit.
OUTLIERS_PER_BURST = 10
MAX_DEFAULT_BURST_RATE = 0.005
# An outlier is never quite ruled out, so that some branch always has a weight.
MIN_OUTLIER_PROBABILITY = 1e-60
# However long a gap was, there may have been no jump in it.
MAX_JUMP_PROBABILITY = 0.9
# The odds that a jump, a burst or a bad start involves one more state or sensor: they often do.
JOINT_EVENT_ODDS = 0.5

# The model: sizes. All events share one prior, so that competing explanations of an innovation
# have weights of one order, however large it is.

# An even mixture of small, medium and large events, with a Cauchy tail for anything beyond.
WIDEST_SIZE_VARIANCE = 1e4
SIZE_VARIANCES = (9.0, 100.0, WIDEST_SIZE_VARIANCE)
TAIL_PROBABILITY = 0.04

# The model: bursts.

# Most faulty sensors gain an offset, and this share sticks at one value.
STUCK_PROBABILITY = 0.2
# A burst that other sensors reveal lasts ten steps on average.
CONTINUATION_PROBABILITY = 0.9
# For a burst that is confounded with a jump, all lengths up to this are equally likely. Each later
# step ends it with a probability of 1 / 2, so that a lasting shift is soon taken for a jump.
USUAL_BURST_LENGTH = 11
LATE_MEAN_DURATION = 2.0
# Two small jumps often cancel by chance, so a confounded burst is seldom below this squared size.
SMALL_BURST_SQUARE = 25.0**2
# The variance of an offset's step. A confounded offset must stay put to be told from a jump, but
# without a little drift, offsets that began together would have a singular covariance.
DRIFT_VARIANCE = 0.5
CONFOUNDED_DRIFT_VARIANCE = 0.005

# Unverified observations. A precision is that with which a step measures the size of an event.

# Below this, not even the widest normal size would show.
UNVERIFIED_PRECISION = 1e-4
# Above this, an error of 20 standard deviations would have shown as about 3.
VERIFIED_PRECISION = 0.02
# From this score, about 7 standard deviations, an observation contradicts even a vague prior.
CONTRADICTING_SCORE = 50.0

# Branching.

# Below this squared Mahalanobis distance, 3 standard deviations, no burst begins and events come
# singly. That saves most of the work at an ordinary step. With many sensors ordinary steps exceed
# it too, which costs only time.
SURPRISING_DISTANCE = 9.0
# A branch takes in a further event only if its posterior odds are worth a candidate's place.
MIN_JOINING_ODDS = 0.02

# Pruning and merging.

# A rare event must survive until it is confirmed. So a branch is pruned only this far, in
# logarithms, below the smallest rate, which counts as MAX_PRUNING_RATE at most.
LOG_PRUNING_MARGIN = 5
MAX_PRUNING_RATE = 0.005
# The default three components share this merge cost as their tolerance. More get a finer one.
TOTAL_MERGE_TOLERANCE = 0.06
MIN_TOLERANCE_SHARES = 3
# Components beyond this squared distance are *separated*: their mean would suit neither.
SEPARATED_DISTANCE = 100.0
# A later observation may prove a separated component right, so it counts for this much more.
SEPARATED_COST_FACTOR = 1e4
# The backward pass cannot tell merged components apart, so for it they must be this close.
SMOOTHER_MERGE_DISTANCE = 9.0
# Equal branches are common, and rounding must not decide their order.
TIE_TOLERANCE = 1e-7

# Reporting.

# A confounded burst is reported as a jump until it ends, unless nothing else is left.
CONFOUNDED_REPORTING_FACTOR = 1e-12
# An unconfirmed jump is reported in full up to this multiple of the widest size's variance.
CONFIRMED_SIZE_RATIO = 2
# Its confirmation weight stays positive, so that the reported weights have a positive sum.
MIN_CONFIRMATION = 1e-100
# An observation counts as an outlier when that is more likely than not.
FLAGGING_PROBABILITY = 0.5

# The smoother.

# It cannot recover what the filter dropped, so it carries more components. Each costs a backward
# step of order n^3, so there are fewer with many states.
SMOOTHER_CAPACITY_FACTOR = 4
LARGE_MODEL_CAPACITY_FACTOR = 2
LARGE_MODEL_FROM_DIM = 9
# A branch of less smoothed weight is not worth a backward step.
MIN_SMOOTHED_WEIGHT = 1e-4
# A wider prior for a size, beside its estimate's variance, would cost the backward step its digits.
MAX_SMOOTHED_VARIANCE_RATIO = 1e4
# Each round of leaving out unverified outliers smooths the whole series again.
MAX_DELETION_ROUNDS = 4
# So many flagged observations straight after a diffuse phase show that the phase had an outlier.
FLAGGED_RUN_AFTER_DIFFUSE = 5
# In a diffuse phase a jump's date is vague, so a low probability frees the states: their noise
# gains this multiple of their predicted variance.
DIFFUSE_JUMP_PROBABILITY = 0.3
DIFFUSE_JUMP_VARIANCE_RATIO = 1e6
# Warn of a run of rejections that is longer than any burst should be, and of an accepted
# observation that is this many standard deviations from the smoothed signal.
LONG_REJECTED_RUN = 25
LARGE_RESIDUAL = 10

# The limits of floating point.

# Only an outlier may have a squared size above this.
EXTREME_SQUARE = 1e22
# Such an innovation is clipped, or its rounding error would show in the state. The limit is the
# larger of these multiples of the ordinary noise and of the prediction's standard deviation.
CLIP_IN_NOISE_UNITS = 1e12
CLIP_IN_PREDICTION_UNITS = 1e4
# exp(-score / 2) underflows beyond the first, and products of exp(score / 2) may overflow beyond
# the second.
UNDERFLOW_SCORE = 1400
OVERFLOW_SCORE = 400
# Stands for infinity where values must still be ordered.
HUGE = 1e100
# A sum below this share of its terms' magnitudes is rounding error.
CANCELLATION_TOLERANCE = 1e-8
# Two events whose effects on y agree to this share cannot be told apart.
SAME_SIGNATURE_TOLERANCE = 1e-12

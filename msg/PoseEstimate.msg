# The pose of one object: it maps model coordinates into the header's frame.

uint8 FAILED=0     # No pose. Only `reason`, `warnings` and `verdicts` have a meaning.
uint8 FIXED=1      # One pose, up to the model's declared symmetries.
uint8 PARTIAL=2    # Some motions are free.
uint8 AMBIGUOUS=3  # Rival poses fit as well. Motions may be free too.

uint8 INLIER=0       # Used, and confirmed by the others.
uint8 OUTLIER=1      # Disagrees with the others, and was left out.
uint8 UNCHECKED=2    # Used, but it alone fixes some motion: an error in it would not show.
uint8 REFUSED=3      # Not usable, such as a NaN; /diagnostics has the reason.
uint8 ALTERNATIVE=4  # Belongs to another reading of the scene than the one chosen.

std_msgs/Header header  # The pairings' stamp, and the frame of everything below.
string object
uint8 status            # FAILED, FIXED, PARTIAL or AMBIGUOUS.
string reason           # Why it failed. Empty otherwise.
string[] warnings

# Covariance of x, y, z (m) of the model's origin, and of a small rotation r (rad) about the
# header frame's axes: true rotation = exp(r) * estimate. A free motion has a large variance.
geometry_msgs/PoseWithCovariance pose

geometry_msgs/Point centre  # m. The middle of the patches that were seen.
float64[36] information     # Row-major inverse covariance of a shift (m) and a turn about
                            # `centre` (rad). Zero along each free motion.

FreeMotion[] free_motions
FreeMotion[] symmetry_axes            # Turns under which the model is declared not to change.
geometry_msgs/Pose[] rivals           # Other poses that fit as well.
geometry_msgs/Pose[] symmetric_poses  # The same placement, by the model's declared symmetries.
uint8[] verdicts                      # One for each pairing of the input, in order.
PredictedFeature[] predicted          # The most useful first.

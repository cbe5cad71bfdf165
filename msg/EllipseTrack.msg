# An object on the ground as an ellipse or box, in the frame and at the stamp of its array.
# With flags at 0, exactly x, y, yaw, half_length and half_width are given.

uint16 AXIS_UNKNOWN=1     # yaw is not given.
uint16 HEADING_KNOWN=2    # yaw points to the front; otherwise it may be off by quarter turns.
uint16 SIZE_UNKNOWN=4     # half_length and half_width are not given: x, y is some point of the object.
uint16 VELOCITY_KNOWN=8   # vx and vy are given.
uint16 YAW_RATE_KNOWN=16  # yaw_rate is given.
uint16 Z_KNOWN=32         # z is given.
uint16 HEIGHT_KNOWN=64    # height is given.
uint16 SCORE_KNOWN=128    # score is given.

string id            # Private to the publisher. Empty for a detection that is not tracked.
float64 x            # m, centre.
float64 y            # m, centre.
float64 yaw          # rad, direction of the length axis, from x towards y.
float64 half_length  # m, semi-axis along yaw.
float64 half_width   # m, semi-axis across yaw; it may be the larger one.
float64 vx           # m/s, along the frame's x axis. A fuser publishes it over ground.
float64 vy           # m/s, along the frame's y axis. A fuser publishes it over ground.
float64 yaw_rate     # rad/s, about the frame's z axis.

# Row-major, of x, y, yaw, half_length, half_width (25 values), with vx, vy (49), or with
# yaw_rate too (64). Empty: not given. A variance of 1e12 or more: that value is not measured.
float64[] covariance

float64 z                # m, centre.
float64 z_variance       # m^2; 0: not given.
float64 height           # m, full height.
float64 height_variance  # m^2; 0: not given.
float64 score            # 0 to 1, probability that the object exists.
string label             # Class, such as "car". Empty: not given.
uint16 flags             # Sum of the constants above.

fusion_nodes/Contribution[] sources  # Filled by fusers; a sensor leaves it empty.

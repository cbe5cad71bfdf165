# One geometric feature: in the model's frame, or in the frame of the enclosing message.

uint8 NAMED=0      # Take the patch called `id` from the model file; other fields are ignored.
uint8 PLANE=1
uint8 CYLINDER=2
uint8 LINE=3
uint8 POINT=4
uint8 SPHERE=5
uint8 DIRECTION=6  # A signed direction with no place.

uint8 kind                        # One of the constants above.
string id                         # Optional, except for NAMED.
geometry_msgs/Point point         # m. A point of the plane, a point of the axis, or the centre.
geometry_msgs/Vector3 direction   # Unit. Outward normal, axis (either sign) or direction.
float64[] covariance              # 6x6 row-major, of point (m) then direction (unit vector).
                                  # Empty: exact for a model patch, not given for a scene patch.
float64 radius                    # m, of a cylinder or sphere. 0: not given.
float64 radius_variance           # m^2. 0: not given.
float64 half_length               # m, along the axis on each side of `point`. 0: not given.
bool concave                      # True for a hole or a hollow.
geometry_msgs/Point[] outline     # m. Corners of a plane's boundary, in order. May be empty.

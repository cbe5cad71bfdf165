# One person or other source. Points, vectors and covariances are in the array's frame.

string id                           # stable for as long as the source is followed
geometry_msgs/Point position        # m
float64[9] covariance               # m^2, 3x3 row-major, of position
bool range_known                    # false: only the bearing is measured, and covariance is long along it
geometry_msgs/Vector3 velocity      # m/s; meaningful only where velocity_covariance is given
float64[] velocity_covariance       # (m/s)^2, 3x3 row-major; empty: velocity is not estimated
geometry_msgs/Point bearing_origin  # m, the sensor from which the bearing is taken
geometry_msgs/Vector3 bearing       # unit vector from bearing_origin to the source
float64[9] bearing_covariance       # rad^2, 3x3 row-major, of that unit vector, so zero along it
float64 speaking                    # probability, 0 to 1, that this source makes the sound heard now
Contribution[] sources              # the newest measurement of this source by each camera and array

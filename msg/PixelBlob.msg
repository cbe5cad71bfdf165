# One point-like detection in an image, such as a mouth, a head or a marker.

float64 u             # px, to the right; 0 is the centre of the leftmost pixel
float64 v             # px, downwards; 0 is the centre of the top pixel
float64[] covariance  # px^2, 2x2 row-major over (u, v); empty: not given
float64 score         # the detector's confidence, above 0 and up to 1; 0: not given
string id             # the detector's own track id; empty: not given
string label          # what was detected, such as "face"; empty: not given

# Where to look for a model patch that has no pairing, in the frame of the enclosing message.

SurfacePatch patch    # The patch at the estimated pose. Its covariance is the search region.
float64 gain          # nat. The information about the pose that finding it would add.
string camera         # Optical frame of the image that `pixel` refers to. Empty: no camera.
PixelBlob[<=1] pixel  # The patch's point in the raw image. Empty if it cannot appear there.

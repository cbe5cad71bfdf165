# All the faces that one camera detected in one image. Publish it also when it is empty.

std_msgs/Header header  # the image's stamp, and the camera's optical frame (x right, y down, z forward)
bool rectified          # true: the pixels are from a rectified image, so lens distortion is already removed
PixelBlob[] blobs       # each face's mouth
float64[] heights       # px, of each face's box, from forehead to chin; 0: not given

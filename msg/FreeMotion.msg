# A motion of the object that changes nothing observed, in the frame of the enclosing message.

uint8 TRANSLATION=1
uint8 ROTATION=2

uint8 kind                       # One of the constants above.
geometry_msgs/Point point        # m. A point on the axis of a rotation.
geometry_msgs/Vector3 direction  # Unit, either sign. Of the slide, or of the axis.
float64 pitch                    # m/rad. A rotation may advance along `direction`, like a screw.

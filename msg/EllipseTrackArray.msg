# All that one sensor or fuser tracks at one time. Publish it empty when there is nothing.

std_msgs/Header header  # Time of validity, and the frame of the tracks, with z up.
fusion_nodes/EllipseTrack[] tracks

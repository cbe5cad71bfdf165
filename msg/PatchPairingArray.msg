# All pairings for one object in one view. Publish an empty array when nothing was found.

std_msgs/Header header   # When the scene was measured, and the frame of the scene patches.
string object            # Which object this is. May be empty where there is only one.
PatchPairing[] pairings

"""The fields of every supported message type, for use without ROS."""

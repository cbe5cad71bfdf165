"""Reading, writing, replaying and inspecting ROS 2 bags, without ROS."""

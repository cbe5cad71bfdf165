"""Conversion between ROS messages and the estimators' arrays, without importing ROS."""

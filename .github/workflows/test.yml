name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  official-image:
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy]
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: ros:${{ matrix.distribution }}-ros-base
      options: --shm-size=1g  # Fast DDS passes messages through shared memory.
    env:
      DEBIAN_FRONTEND: noninteractive
      ROS_DISTRO: ${{ matrix.distribution }}
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/fusion_nodes
      - name: Install the declared dependencies
        run: |
          apt-get update
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths src --ignore-src -y
      - name: Build, and start the installed nodes
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build
          colcon test --event-handlers console_direct+ --return-code-on-test-failure
      - name: Run the tests
        run: |
          apt-get install -y "ros-$ROS_DISTRO-vision-msgs" "ros-$ROS_DISTRO-radar-msgs"
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          src/fusion_nodes/scripts/test test

  # Ruff, mypy, the community wheels of Jazzy, and the oldest and newest libraries.
  wheels:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

# colcon builds with this file, because messages need ament_cmake. pip uses setup.py.
cmake_minimum_required(VERSION 3.20)
project(fusion_nodes)

# Nodes spend much of their time in the generated message code. Its assertions stay on: they
# stop a value of the wrong type from being published as garbage.
if(NOT CMAKE_BUILD_TYPE AND CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  add_compile_options(-O1)
endif()

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)

file(GLOB messages RELATIVE "${PROJECT_SOURCE_DIR}" CONFIGURE_DEPENDS "msg/*.msg")
rosidl_generate_interfaces(${PROJECT_NAME} ${messages}
  DEPENDENCIES builtin_interfaces geometry_msgs std_msgs)

# rosidl has already called ament_python_install_package for this name; a second call fails.
ament_get_python_install_dir(python_directory)
install(DIRECTORY ${PROJECT_NAME} DESTINATION "${python_directory}"
  PATTERN "__pycache__" EXCLUDE PATTERN "*.pyc" EXCLUDE)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME}
  PATTERN "__pycache__" EXCLUDE PATTERN "*.pyc" EXCLUDE)

# Install a program that calls main(<arguments>) of a Python module.
function(install_executable name module arguments)
  set(program "${PROJECT_BINARY_DIR}/executables/${name}")
  configure_file(resource/executable.in "${program}" @ONLY FILE_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  install(PROGRAMS "${program}" DESTINATION lib/${PROJECT_NAME})
endfunction()

foreach(node track_fuser av_localiser pose_estimator delay_extractor blob_extractor patch_matcher)
  install_executable(${node} fusion_nodes.apps.live.main "\"${node}\"")
endforeach()
install_executable(simulated_sensors fusion_nodes.apps.live.simulated_sensors "")
install_executable(fusion-nodes fusion_nodes.apps.cli.main "")
install(PROGRAMS "${PROJECT_BINARY_DIR}/executables/fusion-nodes" DESTINATION bin)

if(BUILD_TESTING)
  # `colcon test` starts the installed nodes. scripts/test runs every test, and installs for that
  # some libraries that have no rosdep key.
  find_package(ament_cmake_pytest REQUIRED)
  ament_add_pytest_test(executables test/apps/live/test_executables.py
    WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}" TIMEOUT 600)
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()

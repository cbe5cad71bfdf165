# One original measurement that an estimate rests on. Fusers forward it unchanged.

string sensor                  # Name of the sensor, unique in the system.
string id                      # The sensor's own name for the track or measurement; may be empty.
builtin_interfaces/Time stamp  # When it was measured, after the sensor's time_offset.

# All delays from one window of audio. Publish it also when it is empty, as in silence.

std_msgs/Header header              # stamped at the window's middle; the frame is not used
builtin_interfaces/Duration window  # length of the audio window; 0: not given
TimeDelay[] delays                  # a pair may recur, with rival peaks

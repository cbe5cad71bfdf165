# All delays from one window of audio. Publish it also when it is empty, as in silence.

std_msgs/Header header              # stamped at the window's middle; the frame is not used
builtin_interfaces/Duration window  # length of the audio window; 0: not given
bool steady                         # true: the sound does not rise above its background, as from a motor, so is not speech
TimeDelay[] delays                  # a pair may recur, with rival peaks

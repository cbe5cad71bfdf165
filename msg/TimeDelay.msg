# The difference between the times at which one sound reached two microphones.

string mic_a      # a microphone's name in the rig
string mic_b      # another, on the same clock
float64 delay     # s, arrival at mic_a minus arrival at mic_b
float64 variance  # s^2; 0: not given
float64 peak      # height of the normalised correlation peak, above 0 and up to 1; 0: not given

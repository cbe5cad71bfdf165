# Every source that the localiser follows at one time. It may be empty.

std_msgs/Header header      # the time of the estimates, and their frame
string speaker_id           # id of the current speaker, held through silence; empty: nobody
SourceEstimate[] estimates

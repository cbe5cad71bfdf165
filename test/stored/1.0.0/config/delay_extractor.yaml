# Every parameter of delay_extractor, at its default.
/**/delay_extractor:
  ros__parameters:
    # How long to wait for a late input or transform; data that is later still is dropped. [s; at
    # least 0, at most 3600]
    max_delay: 0.3
    # An input that is silent for this long is reported, and no longer waited for. [s; at least
    # 0.05, at most 3600]
    input_timeout: 1.0
    # Live, a message that has waited this long for a busy node is shed. [s; above 0]
    max_queue_time: 1.0
    # Rig file with the microphones' places and channels.
    rig: "package://fusion_nodes/config/rigs/room.yaml"
    # The rig's arrays that this node serves. Empty: all.
    arrays: [""]
    # Each array has its own clock and its own topic, NAME/audio, in place of audio.
    topic_per_array: false
    # Audio per delay. Longer suits echoing rooms. [s; at least 0.004, at most 1]
    window: 0.04
    # Time between windows. [s; at least 0.004, at most 10]
    hop: 0.04
    # Lower end of the band. [Hz; at least 0]
    min_frequency: 200.0
    # Upper end of the band; at most 47% of the sample rate is used. [Hz; above 0]
    max_frequency: 7500.0
    # Sound in the band below this is silence. [dBFS; at least -200, at most 0]
    min_level: -120.0
    # Peaks per pair, the best and its rivals. [at least 1, at most 8]
    max_peaks: 3
    # How high a rival must be, against the best peak. [above 0, at most 1]
    rival_ratio: 0.7
    # How long earlier windows help to rank peaks. They never move a delay. [s; at least 0, at most
    # 2]
    peak_memory: 0.06
    # Standard deviation added for microphones that are not quite alike. [s; at least 1e-09, at most
    # 0.01]
    delay_floor: 5.0e-06
    # Standard deviation added for early echoes, less so as a peak nears 1. [s; at least 0, at most
    # 0.01]
    echo_error: 2.5e-05
    # A sound that holds for this long is steady, and so not speech. [s; above 0]
    background_time: 0.6
    # Give delays of steady sounds too, marked as such.
    steady_sounds: true
    # Arrays in one recording are paired with each other up to this distance; 0 for never. [m; at
    # least 0]
    cross_array_spacing: 1.5
    # Beyond this, an even selection of the pairs is used. [at least 1, at most 500]
    max_pairs: 128

    audio:
      # Topic to read.
      topic: "audio"
      # Message type of the topic. Empty: the type that it is found with.
      type: ""
      # Added to each of this sensor's stamps. [s]
      time_offset: 0.0
      # Use the time of arrival, for a sensor whose own clock is of no use.
      stamp_by_arrival: false
      # Topic of the AudioInfo that describes the audio.
      info_topic: "audio_info"
      # 0: as AudioInfo says. [Hz; at least 0, at most 768000]
      sample_rate: 0
      # Channels in the audio. 0: as AudioInfo says. [at least 0, at most 1024]
      channels: 0
      # Such as S16LE, S24LE, S32LE or F32LE. Empty: as AudioInfo says, else S16LE.
      sample_format: ""

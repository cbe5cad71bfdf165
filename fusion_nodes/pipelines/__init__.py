"""One pipeline per node: messages in, messages out."""

"""What switches hold and what they do with it: the pipeline and a packet walker."""

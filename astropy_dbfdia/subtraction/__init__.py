"""One pair of frames, from the inputs to the difference and its verdict."""

"""The constant that turns a median absolute deviation into a standard deviation."""

SD_PER_MAD = 1.4826  # for a normal distribution

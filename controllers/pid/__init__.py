"""PID control: the baseline in comparisons, and a way to close the loop before there is a model."""

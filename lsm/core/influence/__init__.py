"""Each patient's influence on a value: the stacked sandwich, and the paper's variance."""

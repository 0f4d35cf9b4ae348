"""Inference along each patient's visits: the gap kernel, the filter, the smoother and Viterbi."""

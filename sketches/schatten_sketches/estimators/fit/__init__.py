"""Answers from a bilinear sketch: the spectra that agree with it, its cycles, and its rank."""

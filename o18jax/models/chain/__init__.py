"""The Markov-chain models for replicate spectra (Zhu and Burzykowski 2011)."""

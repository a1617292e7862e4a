"""Arrays in, arrays out: surfaces, QAM, waveforms, the FPDD channel, detectors and rate."""

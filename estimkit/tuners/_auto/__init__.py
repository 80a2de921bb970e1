"""AutoTune: a search over what may be wrong with real sensors, judged on held-out blocks."""

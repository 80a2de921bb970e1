"""Ready-made models of a body that carries a gyro and an accelerometer."""

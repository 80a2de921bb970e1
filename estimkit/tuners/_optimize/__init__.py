"""How it is learned: scoring, Newton steps and acceleration."""

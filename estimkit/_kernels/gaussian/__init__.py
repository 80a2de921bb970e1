"""The Kalman recursion and its smoother, in each of their forms."""

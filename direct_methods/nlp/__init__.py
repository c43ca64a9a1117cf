"""The nonlinear program of a transcription, and the primal-dual interior-point method for it.

Only `program` calls the model. The rest runs on NumPy or under a trace, and knows only dimensions.
"""

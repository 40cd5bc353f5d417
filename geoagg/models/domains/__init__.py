"""The ways in which members are cut anew for a logit, and its answer is carried back."""

"""The birth process: a model of whole birth histories."""

"""The functions behind ``fecund.plot``, by topic."""

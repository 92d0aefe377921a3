"""Plots and the HTML report."""

import lazy_loader

# ``fecund.plot`` is looked up as an attribute of this package, and must not load matplotlib before then.
__getattr__ = lazy_loader.attach(__name__, ["plot"])[0]

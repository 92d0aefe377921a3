"""The version, where any module can import it."""

import time

__version__ = "0.1.0"
# Code that was installed or edited after this may not be the code that is running.
IMPORTED_AT = time.time()

"""Libraries that load on first use, so that commands which do not need them start quickly."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = lazy_loader.load("pandas")
scipy = lazy_loader.load("scipy")

"""The logger that says what a call chose, and why. Steps are at INFO, and details at DEBUG."""

import logging

logger = logging.getLogger("tuckeralt")

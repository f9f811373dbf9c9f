"""The names of `sunahead.metrics`, for programs that import them from here."""

from sunahead.metrics import *  # noqa: F403

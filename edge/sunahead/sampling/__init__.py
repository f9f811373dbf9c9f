"""From a history to possible futures, above a back end."""

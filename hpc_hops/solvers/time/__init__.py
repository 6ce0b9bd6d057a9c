"""The `time` solver: c(t) by TS, and its transform."""

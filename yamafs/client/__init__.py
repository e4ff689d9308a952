"""The one data path. Every front end, the daemon's own console included, goes through it."""

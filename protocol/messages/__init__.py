"""Every message, by topic. Importing this package registers them all.

Released messages only grow: add fields at the end, with defaults, and never reuse a type code.
"""

from protocol.messages import access, admin, link, metrics, names, rules, session, sharing, slots, transfer

__all__ = ["access", "admin", "link", "metrics", "names", "rules", "session", "sharing", "slots", "transfer"]

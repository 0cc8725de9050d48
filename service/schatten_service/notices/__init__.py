"""Tells people of incidents and troubles, through Apprise: at least once, and in few messages."""

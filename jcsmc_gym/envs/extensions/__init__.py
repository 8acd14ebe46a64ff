"""Storing, checking and running a user's own `Extension`, which takes part in a slot as one of its stages."""

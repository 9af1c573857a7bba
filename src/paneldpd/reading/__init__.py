"""From a user's file, as it is, to a checked panel."""

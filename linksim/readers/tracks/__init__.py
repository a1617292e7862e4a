"""Files of tracks, turned into smooth motion in local metres."""

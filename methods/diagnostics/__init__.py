"""What a finished analysis must tell of itself: what it had to do, and how far its intervals can be trusted."""

"""These modules warn of what a finished analysis had to do, and of how far its intervals can be trusted."""

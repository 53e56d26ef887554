"""Run folders: what went in, what came out, and proof that neither changed."""

"""Responder endpoints, derived from each completed dataset."""

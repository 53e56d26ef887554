"""Builders of tables and listings. Each lays out results as plain data, and estimates nothing."""

"""Vendors' files of histograms, and the vendors' formats that are not read."""

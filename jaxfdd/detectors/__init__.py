"""Tests on the innovations of a filter; local filters, and tables of their fault signatures."""

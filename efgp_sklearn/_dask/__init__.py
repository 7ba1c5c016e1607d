"""Dask collections as rows. Imported only when one is passed."""

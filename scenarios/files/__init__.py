"""Readers for the files that people bring: tables, GeoJSON, KML, KMZ and GPX."""

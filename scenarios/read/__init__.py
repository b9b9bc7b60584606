"""This package reads the files that people bring: tables, maps and rasters of people, masts, zones and ground."""

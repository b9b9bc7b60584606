"""What UAVs at given positions offer each user: rates, accuracies and paths. Start at `service.py`."""

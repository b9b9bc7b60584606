"""One plan, flown in worlds that it was not made for."""

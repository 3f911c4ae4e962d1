"""One module for each format. `recognition.py` chooses among them."""

"""Finding the delimiter, the header and the numbers in text and in spreadsheets."""

"""Tables of numbers, however a spreadsheet or a recorder saved them."""

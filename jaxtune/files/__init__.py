"""Reading files: text and bytes in, arrays out."""

"""The bytes of .lic files and exported models, and the range coders."""

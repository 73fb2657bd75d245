"""What picture coders are made of: their protocol, an opened model, tiles and programs."""

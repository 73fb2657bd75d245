"""Image sets, and the crops that training takes from them."""

"""MC+ regression: surfaces over (gamma, lambda), and the searches that lower them."""

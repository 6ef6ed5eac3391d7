"""Tables in and out: the one reader behind ratings and regression, and a safe writer."""

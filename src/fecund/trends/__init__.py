"""One trend in fertility from several rounds of a survey, with each round checked by the next."""

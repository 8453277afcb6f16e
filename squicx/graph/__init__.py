"""What a fitted graph says about its nodes: centralities, communities and predictability."""

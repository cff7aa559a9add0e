"""A simulated bench: SCPI servers on loopback, with one optical model behind them."""

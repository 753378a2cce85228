"""Okabe and Ito's colours, which colour-blind readers can tell apart, and some greys."""

BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PINK = "#cc79a7"
SKY = "#56b4e9"
SERIES = (BLUE, ORANGE, GREEN, PINK, SKY, RED)

INK = "#1f2933"
SLATE = "#46566a"
GREY = "#9aa5b1"
MIST = "#f1f3f5"

PALE_BLUE = "#dcecf7"
PALE_ORANGE = "#fbe5cd"
PALE_GREY = "#d5d9de"
